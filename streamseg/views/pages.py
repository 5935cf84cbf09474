"""The dashboard and the reports: HTML pages that load nothing, put together from ``assets``."""

import base64
import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from functools import cache
from html import escape
from importlib.resources import files

from rich.text import Text

from streamseg.engine.statistics import SegmentStatistics
from streamseg.views.pictures import picture_data
from streamseg.views.terminal import Block, as_text, segment_blocks, show
from streamseg_connectors.files import whole_file

_SHARED_SCRIPTS = ("dom.js", "plot.js", "pictures.js", "history.js")

_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>streamseg {name}</title>
<link rel="icon" href="data:,">
<style>{style}</style>
</head>
<body>
{body}<noscript>This page draws itself with JavaScript.</noscript>
<script type="application/json" id="data">{data}</script>
<script type="module">{script}</script>
</body>
</html>
"""

# A frame keeps the page's styles and the notebook's apart. A viewer that distrusts the notebook
# removes the frame and the style, and so shows the plain tables.
_NOTEBOOK = """<div>
<style>.streamseg-page + .streamseg-plain {{ display: none; }}</style>
<iframe class="streamseg-page" title="streamseg" width="100%" height="600" style="border: 0"
  srcdoc="{page}"></iframe>
<div class="streamseg-plain">{plain}</div>
</div>"""


class Page:
    """Results that show themselves in a terminal, in a notebook, or as a file for a browser."""

    def __init__(self, data: Mapping[str, object], blocks: Sequence[Block]) -> None:
        """``data`` is what ``assets/report.js`` draws, and ``blocks`` says the same as text."""
        self._data, self._blocks = data, blocks

    def show(self) -> None:
        """Print the tables."""
        show(self._blocks)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write one page that works offline, or without a path, return it."""
        page = _build_page("report", self._data)
        if path is None:
            return page
        with whole_file(os.fspath(path)) as file:
            file.write(page.encode())
        return None

    def __repr__(self) -> str:
        return as_text(self._blocks)

    def _repr_html_(self) -> str:
        page = escape(_build_page("report", self._data))
        return _NOTEBOOK.format(page=page, plain="".join(map(_plain_html, self._blocks)))


def segments_page(statistics: SegmentStatistics, source: str = "") -> Page:
    """A model's segments. ``source`` names the log or the state."""
    return Page({**picture_data(statistics), "source": source}, list(segment_blocks(statistics)))


@cache
def dashboard_page() -> str:
    """The page itself holds no data, so it can be served without a token."""
    return _build_page("dashboard")


def _plain_html(block: Block) -> str:
    if isinstance(block, Text):
        return f"<p>{escape(block.plain)}</p>"
    head = "".join(f"<th>{escape(str(column.header))}</th>" for column in block.columns)
    rows = zip(*(column.cells for column in block.columns), strict=True)
    cells = ("".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows)
    body = "".join(f"<tr>{row}</tr>" for row in cells)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _build_page(name: str, data: object = None) -> str:
    """The page ``assets/NAME.html``, whose script ``NAME.js`` finds ``data`` in ``#data``."""
    style = _asset("style.css")
    script = "\n".join(map(_asset, (*_SHARED_SCRIPTS, f"{name}.js")))
    policy = (
        f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
    )
    # Without a "<", no name in the data can close the script element or open a comment in it.
    text = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    body = _asset(f"{name}.html")
    return _PAGE.format(name=name, policy=policy, style=style, body=body, data=text, script=script)


def _asset(name: str) -> str:
    return files(__package__).joinpath("assets", name).read_text(encoding="utf-8")


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
