"""Headless Chromium, kept off the network."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 60_000
expect.set_options(timeout=PATIENCE_MS)

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


_LAYOUT_FAULTS = Path(__file__).with_name("layout_faults.js").read_text()


class Tab:
    """A page, and what went wrong in it."""

    def __init__(self, page):
        self.page, self.problems, self._home = page, [], None
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: self.problems.append(str(error)))
        page.on("console", self._note_message)
        page.route("**", self._keep_home)

    def open(self, address):
        self._home = address
        self.page.goto(address)

    def card(self, title):
        return self.page.locator(".card", has=self.page.locator(f'h2:text-is("{title}")'))

    def layout_faults(self):
        """What a reader would trip over, in windows from wide to narrow."""
        faults = []
        for width in (1280, 1200, 920, 375):
            self.page.set_viewport_size({"width": width, "height": 800})
            # A resize is delivered before the next frame's callbacks.
            self.page.evaluate("() => new Promise(requestAnimationFrame)")
            faults += [f"{width} px: {fault}" for fault in self.page.evaluate(_LAYOUT_FAULTS)]
        return faults

    def _note_message(self, message):
        # A failed request is logged by the browser itself, and the page is expected to cope.
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            self.problems.append(message.text)

    def _keep_home(self, route):
        if route.request.url.startswith(self._home):
            route.continue_()
        else:
            self.problems.append(f"asked for {route.request.url}")
            route.abort()
