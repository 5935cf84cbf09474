"""One self-contained HTML page, put together from the files in ``assets``."""

import base64
import hashlib
import json
from importlib.resources import files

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


def build_page(name: str, data: object = None) -> str:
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
