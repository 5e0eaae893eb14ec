"""Puts an array's axes in the order trials, time, channels."""

import math

from .source import Data, Refusal, Source

TIME_FIRST, CHANNELS_FIRST = ("time", "channel"), ("channel", "time")


def orient(data: Data, source: Source) -> Data:
    """By ``--axes``; failing that, by what the file says; failing that, by ``--transpose``."""
    values, axes = data.values, source.axes or data.axes
    if axes is None:
        is_row = data.from_matlab and values.ndim == 2 and len(values) == 1
        if values.ndim > 1 and (source.transpose or (is_row and source.is_series)):
            values = values.swapaxes(-1, -2)
        return data._replace(values=values)
    values = values.squeeze() if values.ndim > len(axes) else values
    if data.from_matlab:  # which drops last axes of length 1
        values = values.reshape(values.shape + (1,) * (len(axes) - values.ndim))
    if values.ndim != len(axes):
        raise Refusal(f"--axes names {len(axes)} axes, but the shape is {data.values.shape}")
    roles = ("trial", *TIME_FIRST) if "trial" in axes else TIME_FIRST
    groups = [[axis for axis, named in enumerate(axes) if named == role] for role in roles]
    shape = [math.prod(values.shape[axis] for axis in group) for group in groups]
    values = values.transpose([axis for group in groups for axis in group]).reshape(shape)
    return data._replace(values=values, axes=roles)
