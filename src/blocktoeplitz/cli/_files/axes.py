"""Puts an array's axes in the order trials, time, channels."""

import math

from .source import Axes, Data, Refusal, Source

TIME_FIRST, CHANNELS_FIRST = ("time", "channel"), ("channel", "time")


def _fitting(shape: tuple[int, ...], axes: Axes, from_matlab: bool) -> tuple[int, ...]:
    """The shape with as many axes as are named. Only those of length 1 may come or go."""
    fitted = tuple(size for size in shape if size != 1) if len(shape) > len(axes) else shape
    if from_matlab:  # which drops last axes of length 1
        fitted += (1,) * (len(axes) - len(fitted))
    if len(fitted) != len(axes):
        raise Refusal(f"--axes names {len(axes)} axes, but the array has the shape {shape}")
    return fitted


def orient(data: Data, source: Source) -> Data:
    """By ``--axes``; failing that, by what the file says; failing that, by ``--transpose``."""
    values, axes = data.values, source.axes or data.axes
    if axes is None:
        is_row = data.from_matlab and values.ndim == 2 and len(values) == 1
        if values.ndim > 1 and (source.transpose or (is_row and source.is_series)):
            values = values.swapaxes(-1, -2)
        return data._replace(values=values)
    values = values.reshape(_fitting(values.shape, axes, data.from_matlab))
    roles = ("trial", *TIME_FIRST) if "trial" in axes else TIME_FIRST
    groups = [[axis for axis, named in enumerate(axes) if named == role] for role in roles]
    shape = [math.prod(values.shape[axis] for axis in group) for group in groups]
    values = values.transpose([axis for group in groups for axis in group]).reshape(shape)
    return data._replace(values=values, axes=roles)
