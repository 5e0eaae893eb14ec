"""Chooses one of the arrays in a file that holds several things."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from .source import Refusal


@dataclass
class Contents:
    arrays: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """The shape of each array of numbers; a struct's are named as ``EEG.data``."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """What else might have been the data, such as a table, and what each is."""

    def pick(self, wanted: str | None, note: Callable[[str], None]) -> str:
        """The named array, or else the only one that is more than a scalar."""
        by_size = sorted(self.arrays.items(), key=lambda item: math.prod(item[1]) <= 1)
        listed = ", ".join(f"{name} {shape}" for name, shape in by_size[:20])
        listed += f" and {len(by_size) - 20} more" * (len(by_size) > 20)
        others = ", ".join(f"{name} ({what})" for name, what in list(self.unreadable.items())[:8])
        if wanted is not None and wanted not in self.arrays:
            wanted = wanted.strip("/").replace("/", ".")
        if wanted in self.unreadable:
            raise Refusal(f"{wanted} is {self.unreadable[wanted]}; save it as a plain array")
        if not self.arrays:
            held = others or "only text or pickles, say"
            raise Refusal(f"it holds no plain array of numbers ({held})")
        if wanted is not None and wanted not in self.arrays:
            raise Refusal(f"it has no array of numbers named {wanted!r}, only {listed}")
        if wanted is not None:
            return wanted
        large = [name for name, shape in by_size if math.prod(shape) > 1] or list(self.arrays)
        if len(large) > 1:
            raise Refusal(
                f"choose one of {listed} with --variable (for a right-hand side, --rhs-variable)"
            )
        if others or any(mark in name for name in self.arrays for mark in ".{"):
            note(f"took {large[0]}" + f", and passed over {others}" * bool(others))
        return large[0]
