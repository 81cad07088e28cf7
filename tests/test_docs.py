"""The manual's snippets run, its case files parse, and its links lead somewhere."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import fem_dot

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"python", "bash", "toml"} & dict(blocks(page)).keys()],
    ids=lambda p: p.name,
)
def test_snippets_run(page, tmp_path):
    for folder in ("demos", "meshes"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, text in blocks(page):
        if language == "toml":
            assert tomllib.loads(text)
        if named := re.match(r"# (\S+\.(toml|csv))\n", text):
            (tmp_path / named[1]).write_text(text, encoding="utf-8")
        if language in ("python", "bash"):
            command = [sys.executable, "-c", text] if language == "python" else ["bash", "-ec", text]
            done = subprocess.run(
                command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
            )
            assert done.returncode == 0, f"{text}\n{done.stderr}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in fem_dot.__all__ if f"`{name}" not in reference] == []


def test_every_public_name_is_in_the_api_reference():
    listed = re.findall(r"^::: fem_dot\.(\w+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(fem_dot.__all__)


@pytest.mark.parametrize("module", ["compare", "examples", "meshes", "tanks"])
def test_a_public_module_can_be_the_first_import(module):
    done = subprocess.run([sys.executable, "-c", f"import fem_dot.{module}"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("demo", "printed"),
    [
        ("tutorial", r"order 2\.0.*inclusions detected \(2\).*Dice 0\.[89]"),
        ("own_penalty", r"error 0\.[1-5]"),
        ("own_prior", r"chosen: Vessel, relative error 0\.[0-2]"),
    ],
)
def test_a_demo_runs_and_finds_its_medium(demo, printed, tmp_path):
    script = ROOT / "demos" / f"{demo}.py"
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert re.search(printed, done.stdout, re.DOTALL), done.stdout + done.stderr
    for picture in re.findall(r"\]\(images/(.*?)\)", script.read_text("utf-8")):
        assert (tmp_path / "out" / demo / picture).is_file() and (
            ROOT / "docs" / "images" / picture
        ).is_file()
