"""The ``blocktoeplitz`` command: the only layer that prints."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import closing

from ._arguments import parser, with_values_attached
from ._console import Console, in_flags


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    console = Console()
    try:
        given = sys.argv[1:] if argv is None else argv
        arguments = parser().parse_args(with_values_attached(given))
        with closing(console), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: console.say(
                f"warning: {in_flags(str(message))}"
            )
            console.stage("starting")
            from . import _commands

            report = _commands.run(arguments, console)
        print(report, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit would flush again
        return 141
    except KeyboardInterrupt:
        console.say("interrupted")
        return 130
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        console.say(f"error: {cause}")
        return 1
    except (ValueError, TypeError, MemoryError, ImportError) as error:
        console.say(f"error: {in_flags(str(error)) or 'out of memory'}")
        return 1
    return 0
