import pytest

from tests.support.browser import Tab, chromium


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def tab(browser):
    """A fresh page. The test fails if it logs an error or asks another host for anything."""
    with browser.new_context() as context:
        opened = Tab(context.new_page())
        yield opened
        assert opened.problems == []
