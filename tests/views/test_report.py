import pytest
from playwright.sync_api import expect

from streamseg.views.pictures import HEAT_ROWS
from tests.support.backtests import backtest, saved
from tests.support.scenes import HOSTILE, HOSTILE_LABELS, SCENES, scene


@pytest.fixture
def open_report(cli, tmp_path, tab):
    def run(name, *flags):
        log, given = scene(name)
        flags = [*(f"--{key}={value}" for key, value in given.items()), *flags]
        path = saved(log, tmp_path, "<u>log.csv")
        result = backtest(cli, path, *flags, "--report", "report.html")
        tab.open((tmp_path / "report.html").as_uri())
        return result

    return run


@pytest.mark.parametrize("name", SCENES)
def test_the_report_shows_the_result_and_reads_well(tab, open_report, name):
    result = open_report(name, *["--no-em"] * (name != SCENES[0]))
    segments = scene(name)[1]["segments"]

    expect(tab.page.locator(".verdict h2")).to_have_text(result["verdict"])
    losses = tab.card("Methods").locator("td:nth-child(2)")
    expect(losses).to_have_text([f"{m['log_loss']:.4f}" for m in result["methods"].values()])
    expect(tab.card("Over time").locator("polyline")).to_have_count(len(result["methods"]))
    expect(tab.card("By segment").locator("tbody tr")).to_have_count(len(result["by_segment"]))
    filled = sum(users > 0 for users in result["stability"][-1]["sizes"].values())
    expect(tab.card("Density of scores").locator("polygon")).to_have_count(filled)
    cells = segments * min(result["categories"], HEAT_ROWS)
    expect(tab.card("Segments by category").locator(".shaded")).to_have_count(cells)
    bars = sum(len(snapshot["sizes"]) for snapshot in result["stability"])
    expect(tab.card("Sizes over time").locator("rect")).to_have_count(bars)
    moves = [move for snapshot in result["stability"] for move in snapshot["moves"]]
    kept = {old for old, _, _ in moves} & {new for _, new, _ in moves}
    expect(tab.card("Moves between segments").locator(".stayed")).to_have_count(len(kept))
    assert tab.layout_faults() == []


@pytest.mark.parametrize(("name", "questions"), [("tastes", 1), ("hostile titles", 2)])
def test_the_report_shows_each_question_that_was_asked(tab, open_report, name, questions):
    result = open_report(name, "--segments", 3, "--no-em")
    choices = result["choices"]

    expect(tab.page.locator(".verdict")).to_have_count(questions)
    expect(tab.page.locator(".verdict h2").first).to_contain_text(choices["verdict"])
    recalls = tab.card("Next items").locator("td:nth-child(2)")
    expect(recalls).to_have_text([f"{m['recall']:.2%}" for m in choices["methods"].values()])
    expect(tab.card("Next items by number of segments").locator("tbody tr")).to_have_count(2)
    expect(tab.card("Methods")).to_have_count(questions - 1)
    expect(tab.card("Map of users")).to_be_visible()
    assert tab.layout_faults() == []


def test_replay_and_export_write_the_same_segments(cli, tmp_path, tab):
    path = saved(scene("tastes")[0], tmp_path)
    cli("replay", path, "--segments", 13, "--state", "state", "--report", "replay.html")
    assert cli("export", "--state", "state", "--report", "export.html").stdout == ""
    pages = []
    for name in ("replay.html", "export.html"):
        tab.open((tmp_path / name).as_uri())
        expect(tab.card("Segments").locator("tbody tr")).to_have_count(13)
        pages.append(tab.page.locator("main").inner_html())
    assert pages[0] == pages[1]
    assert tab.layout_faults() == []


def test_names_stay_text(tab, open_report):
    open_report("hostile names", "--segments", 2)
    names = tab.card("Segments by category").locator("td .name").all_text_contents()
    assert sorted(names) == sorted(HOSTILE)
    assert set(tab.card("Segments").locator("th .name").all_text_contents()) == {*HOSTILE_LABELS}
    expect(tab.page.locator("#source")).to_have_text("<u>log.csv")
    expect(tab.page.locator("img, u, main script")).to_have_count(0)
    expect(tab.page).to_have_title("streamseg report")
    expect(tab.card("Number of segments").locator("tbody tr")).to_have_count(2)


def test_a_backtest_that_never_had_a_model_still_reads_well(tab, open_report):
    open_report("2 segments, 1 category", "--snapshot-every", "never")
    expect(tab.page.locator(".verdict h2")).to_have_text("Segmenting did not help.")
    expect(tab.card("Users moved")).to_be_hidden()
    assert tab.layout_faults() == []
