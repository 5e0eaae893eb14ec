"""Standard error: one-line messages, and on a terminal a progress bar."""

import sys
from contextlib import nullcontext
from typing import Any


class Console:
    def __init__(self) -> None:
        self._bar: Any = None

    def stage(self, label: str) -> None:
        """Show what is being done. It becomes a bar if `progress` is called."""
        self.close()
        if sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(desc=label, bar_format="{desc}", leave=False, miniters=0)

    def progress(self, done: int, total: int) -> None:
        if self._bar is not None:
            self._bar.total, self._bar.bar_format = total, "{l_bar}{bar}| {elapsed}"
            self._bar.update(done - self._bar.n)

    def say(self, message: str) -> None:
        line = "".join(letter if letter.isprintable() else " " for letter in message)
        with nullcontext() if self._bar is None else self._bar.external_write_mode(sys.stderr):
            print(f"blocktoeplitz: {line}", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
