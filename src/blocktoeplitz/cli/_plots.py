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


def draw_model(path: str, model: VARModel, with_granger: bool) -> None:
    """An unstable model has no spectrum, so it gets only what its fit recorded."""
    m, title = len(model.mean), f"VAR of order {model.order}" + ", unstable" * (not model.is_stable)
    pictures: list[Any] = [plot.criteria, *[plot.spectrum] * model.is_stable]
    pictures.append(plot.coherence if m > 1 and model.is_stable else plot.partial_autocorrelation)
    pictures += [plot.granger] * with_granger
    with _panels(path, title, [0.8] + [1.1] * len(pictures[1:]), 4.8 if m <= 20 else 5.6) as panels:
        for draw, ax in zip(pictures, panels, strict=True):
            draw(model, ax=ax)


def draw_factorization(path: str, factorization: Factorization) -> None:
    m, n = factorization.matrix.block_size, factorization.matrix.n_blocks
    with _panels(path, f"{n} blocks of size {m}", [1.7, 1]) as (left, right):
        plot.reflection(factorization, ax=left)
        plot.prediction_error(factorization, ax=right)
