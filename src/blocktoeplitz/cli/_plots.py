"""The command's pictures, each a row of panels. Imported only for ``--plot``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .. import Factorization, VARModel, plot
from .._base.atomic import replacing
from ..plot._drawing import new_figure
from ._files.writing import suffix


@contextmanager
def _panels(path: str, title: str, widths: list[float], height: float = 4.4) -> Iterator[Any]:
    with new_figure(max(13, 4.3 * len(widths)), height) as figure:
        figure.suptitle(title)
        yield figure.subplots(1, len(widths), width_ratios=widths)
        with replacing(path) as stream:
            figure.savefig(stream, format=suffix(path)[1:], dpi=110)


def draw_model(path: str, model: VARModel, fs: float | None, with_granger: bool) -> None:
    m, widths = len(model.mean), [0.8, 1.1, 1.1] + [1.1] * with_granger
    with _panels(path, f"VAR of order {model.order}", widths, 4.8 if m <= 20 else 5.6) as panels:
        plot.criteria(model, ax=panels[0])
        plot.spectrum(model, fs=fs, ax=panels[1])
        if m == 1:
            plot.partial_autocorrelation(model, ax=panels[2])
        else:
            plot.coherence(model, fs=fs, ax=panels[2])
        if with_granger:
            plot.granger(model, ax=panels[3])


def draw_factorization(path: str, factorization: Factorization) -> None:
    m, n = factorization.matrix.block_size, factorization.matrix.n_blocks
    with _panels(path, f"{n} blocks of size {m}", [1.7, 1]) as (left, right):
        plot.reflection(factorization, ax=left)
        plot.prediction_error(factorization, ax=right)
