"""The live page, and the data that it polls for."""

from collections.abc import Mapping
from functools import cache

from streamseg.engine.census import Census
from streamseg.views.page import build_page
from streamseg.views.pictures import picture_data


@cache
def dashboard_page() -> str:
    """The page itself holds no data, so it can be served without a token."""
    return build_page("dashboard")


def dashboard_data(census: Census, status: Mapping[str, object]) -> dict[str, object]:
    """``status`` has ``event_rate``, ``lag``, ``model_age`` and ``problem``; any may be None."""
    return {
        **picture_data(census),
        "events": census.events,
        "users": census.users,
        "model": census.model.version if census.model else 0,
        "status": status,
    }
