import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def missing(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings and reference data, which is not part of the project."""
    folder = Path(os.environ.get("GNSSRX_TEST_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "reference").is_dir():
        missing(f"no test data in {folder}; set GNSSRX_TEST_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def program():
    """Finds another project's program on the PATH."""
    return lambda name: shutil.which(name) or missing(f"{name} is not installed")
