import shutil
import subprocess
import sys
from pathlib import Path

import gnssrx

CALLER = """
from gnssrx.kernels import called
from gnssrx.kernels.jit import kernel

@kernel
def twice():
    return 2 * called.value()
"""
CALLED = """
from gnssrx.kernels.constant import VALUE
from gnssrx.kernels.jit import kernel

@kernel
def value():
    return VALUE
"""
RUN = "from gnssrx.kernels.caller import twice; print(twice(), len(twice.stats.cache_hits))"


def test_a_cached_kernel_is_compiled_again_when_anything_that_it_imports_changes(tmp_path):
    kernels = tmp_path / "gnssrx" / "kernels"
    source = Path(gnssrx.__file__).parent / "kernels"
    shutil.copytree(source, kernels, ignore=shutil.ignore_patterns("__pycache__"))
    (kernels.parent / "__init__.py").touch()
    (kernels / "caller.py").write_text(CALLER)
    (kernels / "called.py").write_text(CALLED)

    def value_and_hits(value):
        (kernels / "constant.py").write_text(f"VALUE = {value}")
        return subprocess.check_output([sys.executable, "-Bc", RUN], cwd=tmp_path, text=True).split()

    assert [value_and_hits(value) for value in (1, 1, 5)] == [["2", "0"], ["2", "1"], ["10", "0"]]
