"""The backtest as one HTML file that needs no network."""

from collections.abc import Mapping

from streamseg.engine.census import Census
from streamseg.views.page import build_page
from streamseg.views.pictures import picture_data


def report_page(result: Mapping[str, object], census: Census, source: str) -> str:
    """``result`` is what ``backtest --json`` prints, and ``source`` names the log."""
    return build_page("report", {**picture_data(census), "result": result, "source": source})
