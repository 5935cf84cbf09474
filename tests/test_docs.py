"""`sh` and `python` blocks are run; `console` blocks need more, so their flags are checked."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.surface import flags_by_command

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}


def blocks(page, languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if language in languages]


def pages_with(languages):
    pages = [page for page in PAGES if blocks(page, languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with(RUNNERS)
def test_examples_run(page, tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, text in blocks(page, RUNNERS):
        done = subprocess.run(
            [*RUNNERS[language], text],
            cwd=tmp_path,
            env=os.environ | {"PATH": path},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{text}\n{done.stderr}"


@pages_with({"console"})
def test_other_commands_have_the_flags_shown(page):
    known = flags_by_command()
    for _, text in blocks(page, {"console"}):
        lines = text.replace("\\\n", " ")
        for command, rest in re.findall(r"^\$ [^#\n]*?streamseg ([a-z]+)([^|#\n]*)", lines, re.M):
            assert set(re.findall(r"(?<= )--[a-z-]+", rest)) <= {"--help", *known[command]}, rest


def test_links_lead_somewhere():
    for page in PAGES:
        for target, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if heading:
                titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert heading in anchors, f"{page.name}: {target}#{heading}"


def test_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_every_flag_is_in_the_manual():
    mentioned = set(re.findall(r"--[a-z-]+", "".join(page.read_text() for page in PAGES)))
    assert {flag for flags in flags_by_command().values() for flag in flags} - mentioned == set()
