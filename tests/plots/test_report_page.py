import base64
import io
import json
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

import gnssrx
from gnssrx.plots import write_report
from gnssrx.plots.report.facts import start_time
from gnssrx.plots.report.verdict import judge

NAME = "<img src=x onerror=alert(1)>$a_{.cu8"
DESCRIPTION = "</p><script>alert(2)</script> {{ 7 * 7 }} &amp; " + "unbroken" * 40


def text_of(path):
    return " ".join(re.sub(r"<style>.*</style>|<[^>]*>", " ", path.read_text("utf-8"), flags=re.S).split())


@pytest.fixture(scope="module")
def report(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    results.save(folder)
    return write_report(gnssrx.load(folder), folder)


@pytest.fixture(scope="module")
def hostile_report(capture, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    (folder / NAME).write_bytes(capture.read_bytes()[:2_400_000])
    metadata = json.loads(capture.with_suffix(".sigmf-meta").read_text())
    metadata["global"] |= {"core:description": DESCRIPTION, "core:dataset": NAME}
    (folder / NAME).with_suffix(".sigmf-meta").write_text(json.dumps(metadata))
    return write_report(gnssrx.run(folder / NAME, signals="E1", smooth=False, threads=1), folder)


@pytest.fixture(scope="module")
def browser(program):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"))


@pytest.mark.parametrize("which", ["report", "hostile_report"])
def test_opens_offline_and_fits_a_phone_and_a_desktop(browser, request, which):
    address = request.getfixturevalue(which).as_uri()
    page, troubles, requests = browser.new_page(), [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda trouble: troubles.append(trouble))
    page.on("request", lambda sent: requests.append(sent.url))
    page.goto(address)
    page.evaluate("document.querySelectorAll('details').forEach(row => row.open = true)")
    for width in (400, 900, 1400):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 6 + 4 * 9 and min(widths) > 0
    assert troubles == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
    if which == "hostile_report":
        assert page.inner_text("h1") == NAME
        assert page.inner_text("header p") == DESCRIPTION
    page.close()


def test_the_verdict_comes_first_and_gives_place_losses_and_true_errors(report):
    text = text_of(report)
    order = [
        text.index(words) for words in ("It worked", "Capture", "Acquisition", "Timeline", "Each channel")
    ]
    assert order == sorted(order)
    assert "9 signals from 9 satellites in 10 s" in text
    assert re.search(r"at 43\.5(600|599)\d\d° N, 1\.4(800|799)\d\d° E", text)
    assert "once because the signal faded" in text
    assert "Against the simulator" in text
    assert not re.search(r"\b(nan|None|inf)\b", text)


def test_a_run_that_found_nothing_says_why_and_shows_the_capture(silence, tmp_path):
    text = text_of(write_report(silence, tmp_path))
    assert "There was nothing to track The samples never change" in text
    assert "Spectrum" in text and "Histogram" in text


def test_weak_signals_get_advice(results):
    channels = [channel | {"cn0_dbhz": 29.0} for channel in results.summary["channels"]]
    verdict = judge(replace(results, summary=results.summary | {"channels": channels}))
    assert verdict.grade == "mixed"
    assert "only 29 dB-Hz" in dict(verdict.warnings)["Weak signals"]


def test_ten_times_the_recording_is_not_twice_the_size(results, report, tmp_path):
    def repeated(rows, columns):
        count = len(rows["capture_s"])
        longer = {name: np.tile(rows[name], 10) for name in columns}
        longer["capture_s"] = longer["capture_s"] + 10.0 * np.repeat(np.arange(10), count)
        return longer

    def longer_rows(rows):
        return np.rec.fromarrays(list(repeated(rows[:], rows.dtype.names).values()), rows.dtype)

    long = replace(
        results,
        summary=results.summary | {"capture": results.summary["capture"] | {"duration_s": 100, "path": None}},
        observables=repeated(results.observables, results.observables),
        positions=repeated(results.positions, results.positions),
        tracks=[
            replace(t, carrier=longer_rows(t.carrier), delay=longer_rows(t.delay)) for t in results.tracks
        ],
    )
    assert write_report(long, tmp_path).stat().st_size < 2 * report.stat().st_size


def test_the_users_dark_style_does_not_reach_the_page(silence, tmp_path):
    plain = write_report(silence, tmp_path).read_text("utf-8")
    with mpl.rc_context({"axes.facecolor": "black", "text.color": "white", "figure.autolayout": True}):
        assert write_report(silence, tmp_path).read_text("utf-8") == plain
    first = base64.b64decode(re.search(r'base64,([^"]+)', plain)[1])
    assert Image.open(io.BytesIO(first)).convert("RGB").getpixel((0, 0)) == (255, 255, 255)


@pytest.mark.parametrize("fault", ["damaged", "newer"])
def test_a_truth_that_cannot_be_trusted_is_left_out(results, capture, tmp_path, fault):
    (tmp_path / "sky.cu8").symlink_to(capture)
    truth = shutil.copytree(capture.with_suffix(".truth"), tmp_path / "sky.truth")
    moved = {"capture": results.summary["capture"] | {"path": str(tmp_path / "sky.cu8")}, "channels": []}
    brief = replace(results, summary=results.summary | moved, tracks=())
    brief.save(tmp_path / "out")
    if fault == "damaged":
        (truth / "truth.csv.gz").write_text("no")
    else:
        os.utime(truth / "truth.json", (2**32, 2**32))
    text = text_of(write_report(brief, tmp_path / "out"))
    assert "Against the simulator" not in text
    assert ("No true errors" in text) == (fault == "damaged")


def test_the_start_is_the_skys_and_the_recorders_clock_is_named_as_such(results, capture):
    true_utc = json.loads(capture.with_suffix(".sigmf-meta").read_text())["captures"][0]["core:datetime"]
    unset = results.summary | {"capture": results.summary["capture"] | {"start_utc": "1970-01-01T00:00:07"}}
    stored_earlier = {key: value for key, value in unset.items() if not key.startswith("first_sample")}
    for summary in (unset, stored_earlier):
        start, source = start_time(replace(results, summary=summary))
        assert abs(np.datetime64(start) - np.datetime64(true_utc[:19])) <= np.timedelta64(1, "s")
        assert "satellites" in source
    no_fix = {name: column[:0] for name, column in results.positions.items()}
    assert start_time(replace(results, summary=stored_earlier, positions=no_fix)) == (
        "1970-01-01 00:00:07",
        "by the recorder's clock",
    )


def test_the_place_is_a_link_to_a_map(report):
    (place,) = re.findall(r'href="https://[^"]*mlat=([\d.]+)&amp;mlon=([\d.]+)', report.read_text("utf-8"))
    assert list(map(float, place)) == pytest.approx([43.56, 1.48], abs=1e-4)


def test_a_folder_of_the_first_release_gives_a_report_that_claims_no_measured_error(tmp_path):
    text = text_of(write_report(gnssrx.load(Path(__file__).parents[1] / "results" / "format-1"), tmp_path))
    assert "An earlier release stored these results" in text
    assert "Residuals by satellite" in text and "from the satellites" in text
    assert not re.search(r"\b(nan|None|inf|near the bound)\b", text)
