"""The backtest as one HTML file that needs no network."""

from collections.abc import Mapping

from streamseg.engine.statistics import SegmentStatistics
from streamseg.views.page import build_page
from streamseg.views.pictures import picture_data


def report_page(result: Mapping[str, object], statistics: SegmentStatistics, source: str) -> str:
    """``result`` is what ``backtest --json`` prints, and ``source`` names the log."""
    return build_page("report", {**picture_data(statistics), "result": result, "source": source})
