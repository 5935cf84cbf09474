"""The live page, and the data that it polls for."""

from collections.abc import Mapping
from functools import cache

from streamseg.engine.statistics import SegmentStatistics
from streamseg.views.page import build_page
from streamseg.views.pictures import picture_data


@cache
def dashboard_page() -> str:
    """The page itself holds no data, so it can be served without a token."""
    return build_page("dashboard")


def dashboard_data(
    statistics: SegmentStatistics, status: Mapping[str, object]
) -> dict[str, object]:
    """``status`` has ``event_rate``, ``lag``, ``model_age`` and ``problem``; any may be None."""
    return {
        **picture_data(statistics),
        "events": statistics.events,
        "users": statistics.users,
        "model": statistics.model.version if statistics.model else 0,
        "status": status,
    }
