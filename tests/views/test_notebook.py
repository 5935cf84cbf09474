"""Cells run in a real kernel, and what they display is opened in a browser."""

import os
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from playwright.sync_api import expect

from tests.support.backtests import saved
from tests.support.scenes import HOSTILE, scene

CELLS = {
    "empty": "from streamseg import Segmenter\nmodel = Segmenter(segments=3)\nmodel",
    "model": "import pyarrow.csv\nlog = pyarrow.csv.read_csv('log.csv')\n"
    "model.learn_many(log)\nmodel.snapshot()\nmodel",
    "backtest": "result = model.backtest(log)\nresult",
    "writing": "model.to_html('model.html')\nresult.to_html('backtest.html')",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("notebook")


@pytest.fixture(scope="module")
def shown(folder):
    """What each cell displayed, by MIME type."""
    saved(scene("hostile names")[0], folder)
    cells = [nbformat.v4.new_code_cell(source) for source in CELLS.values()]
    client = NotebookClient(nbformat.v4.new_notebook(cells=cells), timeout=600)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    client.execute(cwd=folder, env=os.environ | {"PATH": path, "IPYTHONDIR": str(folder)})
    results = ([out.data for out in cell.outputs if "data" in out] for cell in cells)
    return {name: found[0] for name, found in zip(CELLS, results, strict=True) if found}


def open_cells(tab, folder, *outputs):
    cells = "".join(f"<section>{output['text/html']}</section>" for output in outputs)
    (folder / "cells.html").write_text(f"<meta charset=utf-8><title>cells</title>{cells}", "utf-8")
    tab.open((folder / "cells.html").as_uri())
    return [tab.page.frame_locator(f"iframe >> nth={at}") for at in range(len(outputs))]


def test_a_segmenter_and_a_backtest_draw_themselves_side_by_side(tab, folder, shown):
    empty, model, backtest = open_cells(tab, folder, *shown.values())
    expect(empty.get_by_role("heading", name="No model yet")).to_be_visible()
    expect(model.locator(".profiles tbody tr")).to_have_count(3)
    expect(model.locator("svg polygon")).to_have_count(3)
    assert sorted(model.locator(".matrix td .name").all_text_contents()) == sorted(HOSTILE)
    expect(backtest.locator(".verdict h2")).to_contain_text("Segmenting helped")
    assert shown["backtest"]["text/plain"].startswith("Segmenting helped")
    expect(tab.page).to_have_title("cells")
    expect(tab.page.locator(".streamseg-plain").first).to_be_hidden()


def test_a_frame_grows_to_hold_its_page(tab, folder, shown):
    open_cells(tab, folder, shown["backtest"])
    tab.page.wait_for_function(
        """() => {
          const frame = document.querySelector("iframe");
          const height = frame.contentDocument.documentElement.scrollHeight;
          return height > 1000 && height <= frame.clientHeight;
        }"""
    )


def test_a_viewer_that_removes_frames_still_shows_the_tables_as_text(tab, folder, shown):
    open_cells(tab, folder, shown["model"])
    tab.page.evaluate("document.querySelectorAll('iframe, style').forEach((n) => n.remove())")
    expect(tab.page.locator("tbody tr:visible")).to_have_count(3)
    expect(tab.page.locator("img, b, script")).to_have_count(0)


@pytest.mark.parametrize("name", ["model", "backtest"])
def test_the_same_is_written_as_one_offline_page(tab, folder, shown, name):
    assert "writing" not in shown
    tab.open((folder / f"{name}.html").as_uri())
    expect(tab.card("Segments").locator("tbody tr")).to_have_count(3)
    assert tab.layout_faults() == []
