"""Pictures of models and factorizations. They need the ``plot`` extra, which is matplotlib.

Each function returns a `matplotlib.figure.Figure`, which a notebook shows and ``savefig`` writes.
Those that draw one panel can be given ``ax`` to draw on. With a sampling rate ``fs``, by
default the model's own, frequencies are in hertz and times in seconds. Channels are labelled with
the model's ``names``.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "blocktoeplitz.plot needs the 'plot' extra: pip install matplotlib"
    ) from error

from ._courses import forecast, impulse_response, taps
from ._panels import (
    coherence,
    criteria,
    granger,
    partial_autocorrelation,
    prediction_error,
    reflection,
    spectrum,
)

__all__ = [
    "coherence",
    "criteria",
    "forecast",
    "granger",
    "impulse_response",
    "partial_autocorrelation",
    "prediction_error",
    "reflection",
    "spectrum",
    "taps",
]
