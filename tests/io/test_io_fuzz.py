"""Damaged files give a result or an InputError, never another exception. FEM_DOT_FUZZ sets the rounds."""

import os
import random
import re

import pytest
from io_samples import TEXTS, read, write_all

from fem_dot.errors import InputError

ROUNDS = int(os.environ.get("FEM_DOT_FUZZ", 40))
NAMES = [*TEXTS, "grid.vtu", "iso.mat", "tank5.mat", "tank73.mat", "run.snirf"]
WORDS = [b"", b"0", b"-1", b"1", b"7", b"0.5", b"nan", b"inf", b"1e99", b"1e-320", b"1e999", b"9" * 30, b"x"]
WORDS += [
    b'"',
    b",",
    b";",
    b"\t",
    b"\n",
    b"#",
    b"[",
    b"]",
    b":",
    b"\xff",
    b"\0",
    "²".encode(),
    b"fixed",
    b"z",
]


def damaged(content, rng):
    place = rng.randrange(len(content) + 1)
    lines = content.split(b"\n")
    line = rng.randrange(len(lines))
    words = list(re.finditer(rb"[\w.+-]+", content))
    match rng.randrange(8):
        case 0:
            return content[:place]
        case 1:
            return content[:place] + bytes([rng.randrange(256)]) + content[place + 1 :]
        case 2:
            return content[:place] + rng.choice(WORDS) + content[place:]
        case 3:
            return b"\n".join(lines[:line] + lines[line + 1 :])
        case 4:
            return b"\n".join(lines[:line] + [rng.choice(lines)] + lines[line:])
        case _ if words:
            word = rng.choice(words)
            return content[: word.start()] + rng.choice(WORDS) + content[word.end() :]
    return content


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", NAMES)
def test_only_input_errors_escape(tmp_path, name):
    path = write_all(tmp_path) / name
    clean, refused = path.read_bytes(), 0
    read(path)
    for seed in range(ROUNDS):
        rng, content = random.Random(f"{name} {seed}"), clean
        for _ in range(rng.randint(1, 3)):
            content = damaged(content, rng)
        path.write_bytes(content)
        try:
            read(path)
        except InputError as error:
            assert str(tmp_path) in str(error)
            assert "\n" not in str(error)
            refused += 1
    assert refused > 0
