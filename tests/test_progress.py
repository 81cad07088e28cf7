"""A terminal gets a bar that names the stage, and a log gets plain lines."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import pytest

from fem_dot import cli
from fem_dot.cli import progress

EXAMPLE = ["example", "2.1", "--cells", "12", "--no-plot", "-o"]


def on_terminal(*arguments):
    """The exit status, and all that a command writes to a terminal that does not tell its width."""
    ours, theirs = pty.openpty()
    command, text = [sys.executable, "-m", "fem_dot", *map(str, arguments)], b""
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        with suppress(OSError):  # Linux ends a terminal's output with an error.
            while chunk := os.read(ours, 65536):
                text += chunk
    os.close(ours)
    return process.returncode, text.decode()


def screen(text):
    """The lines that stay visible, after each carriage return has let later text cover earlier text."""
    lines = []
    for written in text.split("\r\n"):
        line = ""
        for part in written.split("\r"):
            line = part + line[len(part) :]
        lines.append(line.strip())
    return [line for line in lines if line]


def titles(text):
    return list(dict.fromkeys(re.findall(r"\r\d+/\d+ (.*?) *\|", text)))


def test_a_terminal_sees_every_stage_and_keeps_the_lines_of_a_log(tmp_path, capsys):
    status, text = on_terminal(*EXAMPLE, tmp_path)
    assert status == 0, text
    assert titles(text) == list((progress.SIMULATION | progress.RECONSTRUCTION).values())
    assert cli.main([*EXAMPLE, str(tmp_path)]) == 0
    verdict, log = capsys.readouterr()
    assert "direct sampling: " in log and not {"\r", "\x1b"} & set(log)
    assert [line.split()[0] for line in screen(text)] == [
        line.split()[0] for line in (log + verdict).splitlines()
    ]


@pytest.mark.parametrize("command", ["reconstruct", "series", "simulate"])
def test_an_error_replaces_the_bar(tmp_path, command):
    status, text = on_terminal(command, tmp_path / "missing.toml", "-o", tmp_path)
    assert status == 2 and titles(text) == ["reading the case"]
    (line,) = screen(text)
    assert line.startswith("fem-dot: error:") and "|" not in line
