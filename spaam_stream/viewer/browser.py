"""Opens the page on the user's desktop."""

import os
import sys
import threading
import webbrowser


def open_in_browser(url: str) -> None:
    """Does nothing without a desktop, where `webbrowser` would take over the terminal with a text browser."""
    if sys.platform in ("darwin", "win32") or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & set(os.environ):
        # Some browsers' launchers do not return until their window closes.
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
