import errno
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import sigmf

from gnssrx.capture.opening import open_capture
from gnssrx.errors import UsageError
from gnssrx.simulation import Scenario, simulate, simulate_samples
from gnssrx.simulation.scenario import FrontEnd

SHORT = Scenario(duration_s=0.06, signals=("E1",), satellites=("E30",), front_end=FrontEnd(if_hz=1e5))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("name", "dtype", "scale", "zero", "step"),
    [
        ("sky.cu8", "u1", 1, 127.5, 1),
        ("sky.CI8", "i1", 1, 0, 1),
        ("sky.ci16", "<i2", 16, 0, 1),
        ("día 1.5.cf32", "<f4", 1 / 128, 0, 0),
    ],
)
def test_the_file_holds_the_nearest_values_and_valid_metadata(tmp_path, name, dtype, scale, zero, step):
    path = tmp_path / "new" / name
    shares = []
    simulate(SHORT, path, lambda activity, share: shares.append(share))
    wanted = simulate_samples(SHORT)[0].view(np.float32) * scale + zero
    assert np.abs(np.fromfile(path, dtype) - wanted).max() <= step / 2 + 1e-4
    assert shares[-1] == 1
    assert sorted(p.suffix for p in path.parent.iterdir()) == sorted([path.suffix, ".sigmf-meta", ".truth"])

    metadata = path.with_suffix(".sigmf-meta")
    sigmf.validate.validate(json.loads(metadata.read_text()))
    assert sigmf.fromfile(str(metadata)).sample_count == 144_000
    source = open_capture(path)
    source.close()
    assert (source.info.sample_rate_hz, source.info.if_hz, source.info.start_utc) == (2.4e6, 1e5, SHORT.start)


def test_too_much_gain_clips_and_does_not_wrap(tmp_path):
    simulate(replace(SHORT, front_end=FrontEnd(noise_counts=127)), tmp_path / "loud.cu8")
    values = np.fromfile(tmp_path / "loud.cu8", "u1")
    assert np.mean((values == 0) | (values == 255)) == pytest.approx(0.32, abs=0.01)


def test_its_own_files_are_replaced_and_a_users_notes_kept(tmp_path):
    simulate(SHORT, tmp_path / "sky.cu8")
    (tmp_path / "sky.truth/notes.txt").write_text("mine")
    simulate(replace(SHORT, duration_s=0.01), tmp_path / "sky.cu8")
    assert (tmp_path / "sky.cu8").stat().st_size == 48_000
    assert (tmp_path / "sky.truth/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("foreign", ["sky.cu8", "sky.sigmf-meta", "sky.truth/truth.json"])
@pytest.mark.parametrize("simulated_before", [False, True])
def test_files_that_it_did_not_make_are_left_alone(tmp_path, foreign, simulated_before):
    if simulated_before:
        simulate(SHORT, tmp_path / "sky.cu8")
    (tmp_path / foreign).parent.mkdir(exist_ok=True)
    (tmp_path / foreign).write_bytes(b"\x80" * 288_000)
    before = contents(tmp_path)
    with pytest.raises(UsageError, match="left alone"):
        simulate(SHORT, tmp_path / "sky.cu8")
    assert contents(tmp_path) == before


def test_another_format_of_the_same_name_does_not_take_the_first_ones_truth(tmp_path):
    simulate(SHORT, tmp_path / "sky.cu8")
    with pytest.raises(UsageError, match=r"metadata and truth of sky\.cu8"):
        simulate(SHORT, tmp_path / "sky.ci8")


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (OSError(errno.ENOSPC, "No space left on device"), UsageError),
    ],
)
def test_a_failed_write_leaves_the_earlier_files_and_nothing_else(tmp_path, failure, raised):
    def fail(activity, share):
        if share:
            raise failure

    simulate(SHORT, tmp_path / "sky.cu8")
    before = contents(tmp_path)
    with pytest.raises(raised):
        simulate(replace(SHORT, seed=1), tmp_path / "sky.cu8", fail)
    assert contents(tmp_path) == before


def test_what_cannot_fit_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=1000))
    with pytest.raises(UsageError, match="Make room"):
        simulate(SHORT, tmp_path / "sky.cu8")
    with pytest.raises(UsageError, match="8 GiB"):
        simulate_samples(replace(SHORT, duration_s=3600))
