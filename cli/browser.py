"""Opening a page in the user's browser."""

import os
import re
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress

_TEXT_BROWSER = re.compile(r"(?<![\w-])(www-browser|e?links2?|lynx|w3m)(?![\w-])")


def open_browser(url: str) -> bool:
    """Returns at once, with whether there is a screen to open it on. It never fails."""
    if (environment := graphical(os.environ, sys.platform)) is None:
        return False
    # In a process of its own: some browsers block until they are closed, and many chatter.
    quiet = subprocess.DEVNULL
    with suppress(OSError):
        opener = subprocess.Popen(
            [sys.executable, "-P", "-m", "webbrowser", "-t", url],
            env=environment,
            stdin=quiet,
            stdout=quiet,
            stderr=quiet,
            start_new_session=True,  # Ctrl-C is not for the browser.
        )
        threading.Thread(target=opener.wait, daemon=True).start()
    return True


def graphical(environment: Mapping[str, str], platform: str) -> dict[str, str] | None:
    """The environment in which `webbrowser` takes no text-mode browser; `None` with no screen."""
    has_display = environment.get("DISPLAY") or environment.get("WAYLAND_DISPLAY")
    if not has_display and (platform not in ("darwin", "win32") or "SSH_TTY" in environment):
        return None
    unwanted = [
        "TERM",
        *(["BROWSER"] if _TEXT_BROWSER.search(environment.get("BROWSER", "")) else []),
    ]
    return {name: value for name, value in environment.items() if name not in unwanted}
