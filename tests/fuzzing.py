"""The loop that every family of generated cases runs in."""

import collections
import sys


def tally(outcome, seeds):
    """How often each outcome came. ``outcome(seed)`` gives a name, or a tuple of names."""
    counts = collections.Counter()
    for seed in seeds:
        try:
            names = outcome(seed)
        except Exception as error:
            error.add_note(f"with seed {seed}")
            raise
        counts.update([names] if isinstance(names, str) else names)
    return counts


def main(outcome):
    for name, count in tally(outcome, range(int(sys.argv[1]))).most_common():
        print(f"{count:8} {name}")
