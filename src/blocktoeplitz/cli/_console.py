"""Standard error: one-line messages, and on a terminal a progress bar."""

import shutil
import sys
import threading
import time

_PATIENCE = 0.7  # seconds before work counts as long
_TICK = 0.1
_WIDTH = 24


class Console:
    """While entered, it draws from its own thread, so the bar moves during a compile too."""

    def __init__(self) -> None:
        self._label = "starting"
        self._fraction: float | None = None
        self._lock, self._finished = threading.Lock(), threading.Event()
        self._painter = threading.Thread(target=self._paint, daemon=True)
        self._drawn = 0

    def __enter__(self) -> "Console":
        if sys.stderr.isatty():
            self._painter.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        if self._painter.is_alive():
            self._painter.join()
        self._draw("")

    def stage(self, label: str) -> None:
        self._label, self._fraction = label, None

    def progress(self, done: int, total: int) -> None:
        self._fraction = done / total

    def say(self, message: str) -> None:
        line = "".join(letter if letter.isprintable() else " " for letter in message)
        with self._lock:
            self._draw("")
            print(f"blocktoeplitz: {line}", file=sys.stderr, flush=True)

    def _draw(self, text: str) -> None:
        if text or self._drawn:
            print(f"\r{text.ljust(self._drawn)}\r", end="", file=sys.stderr, flush=True)
        self._drawn = len(text)

    def _paint(self) -> None:
        start = time.monotonic()
        self._finished.wait(_PATIENCE)
        while not self._finished.wait(_TICK):
            elapsed, fraction = time.monotonic() - start, self._fraction
            if fraction is None:
                bar, share = " " * (int(elapsed / _TICK) % (_WIDTH - 2)) + "###", ""
            else:
                bar, share = "#" * round(_WIDTH * fraction), f" {fraction:.0%}"
            text = f"{self._label} [{bar:{_WIDTH}}]{share} {elapsed:.0f} s"
            with self._lock:
                self._draw(text[: shutil.get_terminal_size().columns - 1])
