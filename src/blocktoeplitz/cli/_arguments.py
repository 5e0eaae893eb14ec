"""The command's options and help."""

import argparse
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from .. import __version__

LARGEST_INPUT = 2_000_000_000
"""In bytes: of a file, and of the array that it unpacks to."""

_FILES = f"""\
Files may be CSV, TSV or whitespace tables, .npy, .npz, .mat or WAV; and with the
'files' extra .xlsx, HDF5, netCDF, MATLAB 7.3, EDF or BDF. EEGLAB's .set files are
MATLAB files. Any file may be packed as .gz, .bz2 or .xz, and - is standard input.
The limit is {LARGEST_INPUT / 1e9:g} GB, unpacked."""

_MATRIX = """\
MATRIX is an (n, m, m) array, MATLAB's (m, m, n), a table of the first block
column (tall) or row (wide), the dense matrix, or a saved factorization."""

_EXAMPLES = {
    "fit": [
        "fit eeg.csv --method burg --fs 250 --plot eeg.png",
        "fit prices.csv --columns gold,oil --order 2 --method least-squares",
        "fit stereo.wav --max-order 40 -o model.mat",
    ],
    "factor": ["factor lags.npy -o lags.npz", "factor dense.csv --block-size 4 --plot rho.png"],
    "solve": [
        "solve lags.npz b.csv -o x.csv",
        "solve both.mat both.mat --variable R --rhs-variable b",
    ],
}


def _rate(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def _count(text: str) -> int:
    if not text.isdecimal() or len(text) > 18:
        raise argparse.ArgumentTypeError(f"must be a whole number, 0 or more, not {text!r}")
    return int(text)


def _axes(text: str) -> tuple[str, ...]:
    words = (word.strip().lower().removesuffix("s") for word in text.split(","))
    axes = tuple({"sample": "time", "epoch": "trial"}.get(word, word) for word in words)
    if set(axes) - {"trial", "time", "channel"} or axes.count("time") != 1:
        raise argparse.ArgumentTypeError(
            f"must call each axis trial, channel or time, and just one of them time, not {text!r}"
        )
    return axes


def with_values_attached(words: Sequence[str]) -> list[str]:
    """argparse would take the -1e30 of ``--missing -1e30`` for a flag."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--missing"] and re.match(r"-[^-]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _style(examples: list[str], *notes: str) -> dict[str, Any]:
    """The options of a parser whose help ends with these notes and examples."""
    lines = "".join(f"\n  blocktoeplitz {example}" for example in examples)
    return {
        "epilog": "\n\n".join([*notes, _FILES, f"examples:{lines}"]),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # an abbreviation would break when an option is added
    }


def _add_shared(command: argparse.ArgumentParser, output: str, plot: str | None) -> None:
    add = command.add_argument
    add("--loading", type=float, default=0.0, metavar="X", help="add X to the diagonal at lag 0")
    add("--json", action="store_true", help="print JSON, at full precision")
    add("-o", "--output", metavar="FILE", help=output)
    if plot:
        add("--plot", metavar="FILE", help=f"draw {plot} (.png, .pdf, .svg)")
    add = command.add_argument_group("reading files").add_argument
    add("--columns", metavar="A,B", help="the channels: names, or positions from 0 such as 1-8,12")
    add("--exclude", metavar="A,B", help="columns to leave out, given as for --columns")
    add(
        "--variable",
        metavar="NAME",
        help="the array in a .mat, .npz, HDF5 or netCDF file, as EEG.data; for a "
        "series, also several with commas, or a cell array of trials",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook: its name, or position from 0")
    add("--skip-rows", type=_count, default=0, metavar="N", help="skip a table's first N lines")
    add("--delimiter", metavar="CHAR", help="a table's separator, or 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a table's decimal mark, . or ,")
    add(
        "--thousands",
        choices=[",", ".", "'", "space"],
        metavar="MARK",
        help="what groups a table's thousands: , or . or ' or space",
    )
    add("--header", action=argparse.BooleanOptionalAction, help="whether a table begins with names")


def _add_matrix(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("matrix", metavar="MATRIX")
    add("--block-size", type=int, metavar="M", help="needed for a dense matrix")
    add(
        "--layout",
        choices=["blocks", "matlab", "column", "row", "dense"],
        help="needed where the shape leaves it open: blocks is (n, m, m), matlab is (m, m, n)",
    )


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from ._compiling import kernels_in_use  # only now, since --help needs no NumPy

        print(f"blocktoeplitz {__version__}\nkernels: {kernels_in_use()}")
        parser.exit()


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="blocktoeplitz",
        description="Fit, factor and solve with positive definite block Toeplitz matrices.",
        **_style([examples[0] for examples in _EXAMPLES.values()]),
    )
    top.add_argument(
        "--version", action=_Version, nargs=0, help="show the version, and which kernels are in use"
    )
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *notes: str) -> argparse.ArgumentParser:
        sentence, style = f"{summary.capitalize()}.", _style(_EXAMPLES[name], *notes)
        return commands.add_parser(name, help=summary, description=sentence, **style)

    fit = command("fit", "fit a vector autoregression, and print its summary")
    add = fit.add_argument
    add("series", metavar="SERIES", help="a row for each sample, a column for each channel")
    add_order = fit.add_mutually_exclusive_group().add_argument
    add_order("--order", type=int, metavar="P", help="fit this order")
    add_order("--max-order", type=int, metavar="P", help="choose an order up to this")
    add("--criterion", choices=["aic", "bic", "hqic"], default="aic", help="to choose by")
    add(
        "--method",
        choices=["yule-walker", "burg", "least-squares"],
        default="yule-walker",
        help="burg suits sharp peaks and drift, least-squares suits trends",
    )
    add("--fs", type=_rate, metavar="HZ", help="the sampling rate; a WAV file has its own")
    add_axes = fit.add_mutually_exclusive_group().add_argument
    add_axes("--transpose", action="store_true", help="the file has a row for each channel")
    add_axes("--axes", type=_axes, metavar="A,B,C", help="what the axes are, as trial,channel,time")
    add(
        "--time",
        metavar="COLUMN",
        help="the column that tells the time; or 'none', to fit the rows as they stand",
    )
    add(
        "--missing",
        action="append",
        type=str.strip,
        metavar="VALUE",
        help="a number or word that marks a missing sample, as -9999; may be repeated",
    )
    add(
        "--skip-missing",
        action="store_true",
        help="cut the series at empty cells, NaN and jumps in time, and fit all the pieces",
    )
    add("--granger", action="store_true", help="find which channels help to predict which others")
    formats = ".csv, .tsv, .txt, .json, .mat, .npz"
    _add_shared(fit, f"save the model ({formats})", "the criteria, spectra and coherence")

    factor = command("factor", "factor a matrix, and describe it", _MATRIX)
    _add_matrix(factor)
    _add_shared(factor, "save the factorization (.npz)", "|rho| and the prediction error")

    solve = command("solve", "solve a system, and report the backward error", _MATRIX)
    _add_matrix(solve)
    solve.add_argument("rhs", metavar="RHS", help="a column for each right-hand side")
    solve.add_argument("--rhs-variable", metavar="NAME", help="as --variable, for RHS")
    solve.add_argument("--rhs-sheet", metavar="NAME", help="as --sheet, for RHS")
    _add_shared(solve, f"save the solution ({formats}, .npy)", None)

    commands.add_parser(
        "compile",
        help="compile every kernel now, for an image or a cluster",
        description="Compile every kernel for this CPU, so that no later call waits. They are "
        "saved in your cache folder, or in NUMBA_CACHE_DIR if that is set. With the native "
        "kernels of an install on Linux, there is nothing to do.",
    )
    return top
