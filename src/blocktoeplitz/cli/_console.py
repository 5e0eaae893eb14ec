"""Standard error: one-line messages, and on a terminal a progress bar.

The library's messages are put in the command's terms: flags, and the file's own columns.
"""

import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"[^"]*")"""
# A quoted name is matched only to be passed over, since it may itself be "channel 3".
_CHANNEL = re.compile(rf"\bchannel (\d+)(?: \({_QUOTED}\))?|\B{_QUOTED}")
_PHRASES = {
    r"^blocktoeplitz\.plot needs": "--plot needs",
    r"\bloading=": "--loading",
    r"\bloading must": "--loading must",
    r'\bmethod="([\w-]+)"': r"--method \1",
    r'\bnan_policy="omit"': "--skip-missing",
    r"\bmax_order\b": "--max-order",
    r"(^|: )order(?= \d+ is| must)": r"\1--order",
    r"(^|: )x(?= has| is| must)": r"\1the series",
    r"\bof x\b": "of the series",
    r', or pass on_dependent="drop".*': "",
    r'with on_dependent="drop"': "--exclude the dependent columns",
    r"Drop (that channel|those channels|one of them|\d+ of them)": r"Drop \1 with --exclude",
    r"see swapaxes\(1, 2\)": "see --axes",
    r"Check blocks\[0\]": "Check the first block",
    r"\bblocks\[0\]": "the first block",
    r"(^|: )b(?= must)": r"\1RHS",
    r"; vectors are columns, so transpose it.*": "; each right-hand side is a column",
    r"; for a series of shape .*": "; give it as one column, time first",
    r"rescale b\b": "rescale RHS",
    r"\bblock_size\b": "--block-size",
    r"Order it time first with .*": "Order its rows and columns time first",
}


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


def in_flags(message: str) -> str:
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    return message


@contextmanager
def naming(file: str, labels: Sequence[str]) -> Iterator[None]:
    """Name the file, and call each channel by its label, in the errors and warnings of a block."""

    def named(message: object) -> str:
        text = _CHANNEL.sub(lambda own: labels[int(own[1])] if own[1] else own[0], str(message))
        return f"{file}: {text}"

    with warnings.catch_warnings():
        show = warnings.showwarning
        warnings.showwarning = lambda message, *rest: show(named(message), *rest)
        try:
            yield
        except ValueError as error:
            raise ValueError(named(error)) from None
