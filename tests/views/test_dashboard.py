import json
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect
from prometheus_client import CollectorRegistry

from streamseg.engine.engine import Engine
from streamseg.service.http.options import HttpOptions
from streamseg.service.http.server import serving
from streamseg.service.http.source import EngineSource, Status
from streamseg.settings import Settings
from streamseg.views.pictures import picture_data
from tests.support.scenes import (
    CHOICE_SCENES,
    HOSTILE,
    HOSTILE_USERS,
    SCENES,
    batch_of,
    engine_of,
    scene,
)


@contextmanager
def dashboard(tab, engine, status=Status, token=None):
    options = HttpOptions(listen="127.0.0.1:0", token=token)
    with serving(EngineSource(engine), status, options, CollectorRegistry()) as url:
        tab.open(url)
        yield tab.page


def tile(page, name):
    return page.locator(f"dt:text-is('{name}') + dd")


def look_up(page, user):
    page.get_by_label("User id").fill(user)
    page.get_by_role("button", name="Look up").click()
    return page.locator("#answer")


@pytest.mark.parametrize("name", SCENES)
def test_the_dashboard_shows_the_model_and_reads_well(tab, name):
    engine = engine_of(name)
    statistics = engine.statistics()
    with dashboard(tab, engine, lambda: Status(event_rate=1234.4, lag=56, model_age=200)) as page:
        sizes = tab.card("Segments").locator("td:nth-child(2)")
        expect(sizes).to_have_text([f"{users:,}" for users in statistics.sizes.values()])
        expect(tile(page, "Events/s")).to_have_text("1,234")
        expect(tile(page, "Lag")).to_have_text("56")
        expect(tile(page, "Model age")).to_have_text("3 min")
        expect(tab.card("Density of scores").locator("polygon")).to_have_count(
            sum(users > 0 for users in statistics.sizes.values())
        )
        expect(look_up(page, "u1")).to_contain_text(f"in segment {engine.lookup('u1').segment}")
        assert tab.layout_faults() == []


@pytest.mark.parametrize("name", CHOICE_SCENES)
def test_segments_by_choices_show_their_items_and_a_map(tab, name):
    engine = engine_of(name)
    profiles = engine.statistics().profiles()
    with dashboard(tab, engine) as page:
        lists = tab.card("What each segment chooses").locator("section")
        expect(lists).to_have_count(len(profiles))
        for shown, profile in zip(lists.all(), profiles, strict=True):
            names = shown.locator("ol").first.locator(".name").all_text_contents()
            assert names == [item.title or item.item for item in profile.items[: len(names)]]
            expect(shown.locator("b").first).to_have_text(f"{profile.items[0].lift:.1f}\xd7")
        expect(tab.card("Map of users").locator(".pin text")).to_have_text(
            [str(profile.id) for profile in profiles]
        )
        expect(tab.card("Categories' lift")).to_be_visible(visible=name == "tastes")
        expect(tab.card("Density of scores")).to_be_visible(visible=engine.settings.by == "both")
        expect(page.locator("img, main script")).to_have_count(0)
        assert tab.layout_faults() == []


def test_it_follows_a_service_from_before_its_first_model_until_it_stops(tab):
    engine = Engine(Settings(segments=2))
    with dashboard(tab, engine) as page:
        expect(tile(page, "Model")).to_have_text("none yet")
        expect(tab.card("No model yet")).to_be_visible()
        assert tab.layout_faults() == []
        engine.ingest(batch_of(scene("2 segments, 1 category")[0]))
        expect(look_up(page, "u1")).to_contain_text("has no segment yet")
        expect(page.locator("#answer")).to_contain_text("No model has been fitted yet")
        engine.snapshot()
        expect(tile(page, "Model")).to_have_text("1")
        expect(tab.card("Segments").locator("tbody tr")).to_have_count(2)
        expect(tab.card("No model yet")).to_be_hidden()
    expect(page.locator("#connection")).to_have_text("The service does not answer.")


def test_names_stay_text_and_any_id_can_be_looked_up(tab):
    with dashboard(tab, engine_of("hostile names")) as page:
        for user in HOSTILE_USERS:
            expect(look_up(page, user)).to_contain_text(f"{user} is in segment")
        expect(look_up(page, HOSTILE[1])).to_have_text(f"{HOSTILE[1]} is not a known user")
        names = tab.card("Segments by category").locator("td .name")
        expect(names).to_have_count(len(HOSTILE))
        assert sorted(names.all_text_contents()) == sorted(HOSTILE)
        expect(page.locator("img, main script")).to_have_count(0)


def test_a_guarded_service_shows_nothing_until_it_has_the_token(tab):
    with dashboard(tab, engine_of("purchases"), token="the-right-one-0123456789") as page:
        for token, shown in [
            ("a-wrong-one", page.get_by_text("That token was refused.")),
            ("the-right-one-0123456789", tab.card("Segments")),
        ]:
            expect(tab.card("Segments")).to_have_count(0)
            page.get_by_label("Token").fill(token)
            page.get_by_role("button", name="Unlock").click()
            expect(shown).to_be_visible()
        expect(page.locator("#locked")).to_be_hidden()
        expect(look_up(page, "u1")).to_contain_text("is in segment")


def test_a_problem_of_the_service_is_shown(tab):
    with dashboard(tab, engine_of("purchases"), lambda: Status(waiting="no broker")) as page:
        expect(page.locator("#connection.lost")).to_have_text("no broker")


def test_the_polled_data_stays_small_with_3000_categories():
    data = picture_data(engine_of("3,000 categories").statistics())
    assert len(json.dumps(data, allow_nan=False)) < 100_000
