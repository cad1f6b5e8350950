import sys

import pytest
from click.testing import CliRunner

from gnssrx.cli import main
from gnssrx.runtime.shell import command_line


@pytest.mark.parametrize(("arguments", "status"), [("sweep --help", 0), ("acquire Łódź.cu8", 2)])
def test_output_in_a_code_page_survives_any_character(arguments, status):
    outcome = CliRunner(charset="cp1252").invoke(main, arguments.split())
    assert outcome.exit_code == status
    assert "fault of its own" not in outcome.output


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"C:\data\Łódź-1.cu8", r"C:\data\Łódź-1.cu8"),
        (r"C:\my sky\it's.cu8", '"C:\\my sky\\it\'s.cu8"'),
        ("a&b,(1).cu8", '"a&b,(1).cu8"'),
        ("my folder\\", '"my folder\\\\"'),
        ("$(sky)'s.cu8", "'$(sky)''s.cu8'"),
    ],
)
def test_a_suggested_command_is_quoted_for_windows_there(monkeypatch, word, quoted):
    monkeypatch.setattr(sys, "platform", "win32")
    assert command_line(["gnssrx", "--if", "-420000", word]) == f"gnssrx --if -420000 {quoted}"
