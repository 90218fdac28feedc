"""Real Chromium, with tabs that note whatever a page should never do."""

import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from .prerequisites import require
from .processes import PATIENCE_SECONDS

NO_CALLS_HOME = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def open_chromium():
    executable = shutil.which("chromium")
    require(executable, "chromium")
    expect.set_options(timeout=1000 * PATIENCE_SECONDS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=executable, args=["--disable-gpu", *NO_CALLS_HOME]
        )


@contextmanager
def open_tab(browser, url, *, refusals=False, **options):
    """Fails if the page asks another host, or logs an error other than expected `refusals`."""
    usual = {"viewport": {"width": 1100, "height": 700}, "reduced_motion": "reduce"}
    faults = []

    def on_console(message):
        is_expected = refusals and message.text.startswith("Failed to load resource")
        if message.type == "error" and not is_expected:
            faults.append(message.text)

    def on_request(request):
        if urlsplit(request.url).netloc != urlsplit(url).netloc:
            faults.append(request.url)

    with browser.new_context(**usual | options) as context:
        context.set_default_timeout(1000 * PATIENCE_SECONDS)
        tab = context.new_page()
        tab.on("console", on_console)
        tab.on("request", on_request)
        tab.on("pageerror", faults.append)
        tab.goto(url)
        yield tab
    assert not faults
