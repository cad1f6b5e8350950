"""The manual's examples run as printed. Those of the studies are run beside their code."""

import importlib
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from gnssrx.cli import main
from gnssrx.simulation import Scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S)


def test_the_python_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("python.md", "python") + blocks("plots.md", "python"):
        exec(block, names)
    assert names["high"]["latitude_deg"] == pytest.approx(Scenario().receiver.latitude_deg, abs=1e-4)
    assert (tmp_path / "sky-and-delay.png").exists()


def test_the_simulators_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("simulator.md", "python")[0], names)
    assert len(names["samples"]) == 2_400_000
    assert (tmp_path / "sky.cu8").stat().st_size == 2 * 36 * 2_400_000


def test_the_commands_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks("commands.md", "sh")).splitlines():
        assert CliRunner().invoke(main, shlex.split(line)[1:]).exit_code == 0, line
    assert len((tmp_path / "out" / "position.csv").read_text().splitlines()) == 15


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_commands_have_the_options_shown(page):
    text = page.read_text("utf-8")
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    for name, rest in re.findall(rf"gnssrx ({'|'.join(main.list_commands(None))})\b([^`|#\n]*)", text):
        known = {
            flag
            for option in main.get_command(None, name).params
            for flag in option.opts + option.secondary_opts
        }
        assert set(re.findall(r" (--?[a-z][a-z0-9-]*)", rest)) <= known, rest


def test_every_warning_is_listed():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "gnssrx").rglob("*.py"))
    codes = set(re.findall(r'Notice\(\s*"(\w+)"', source))
    listed = (ROOT / "docs" / "results.md").read_text("utf-8").split("### Warnings")[1]
    assert len(codes) > 15
    assert codes <= set(re.findall(r"`(\w+)`", listed))


def test_the_table_of_equations_names_functions_that_exist():
    text = (Path(__file__).parents[1] / "docs" / "algorithms.md").read_text("utf-8")
    names = re.findall(r"`([a-z_.]+)\.(\w+)`", text.split("## From the papers")[1].split("## Glossary")[0])
    assert len(names) > 25
    assert [
        name for module, name in names if not hasattr(importlib.import_module(f"gnssrx.{module}"), name)
    ] == []
