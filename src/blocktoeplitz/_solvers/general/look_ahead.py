"""The superfast method for an indefinite matrix, some of whose leading minors are nearly zero.

A run that starts or ends at such a minor has a large gain, but a run that passes over it does not.
So each leaf stops a little early, at a large minor.
"""

import numpy as np

from ..._base.arrays import Array
from ..._kernels.layouts import Record
from ..._recursion import quadratic
from ..._recursion.superfast import Doubling, Run

_LEAF_ENTRIES = 3600  # steps times m^2. A shorter leaf would spend most of its time in Python
_CHOICE_SHARE = 4  # a leaf may stop anywhere in its last quarter


def _largest_minor(variances: Array) -> int:
    """After which of those recorded steps the leading minor is furthest above its trend."""
    logs = np.log(np.abs(variances[:, :, -1, 1])).sum(axis=1).cumsum()
    times = np.arange(len(logs)) - (len(logs) - 1) / 2
    return int((logs - times * (times @ logs) / (times @ times)).argmax())


class LookAhead(Doubling):
    """Its runs may stop short of the steps that they are asked for, except at the matrix's end."""

    may_compile = False

    def __init__(self, record: Record, workers: int) -> None:
        super().__init__(record, workers)
        self.leaf_steps = max(self.leaf_steps, _LEAF_ENTRIES // self.m**2)

    def descend(self, residual: Array, steps: range, out: Array, work: Array) -> list[Run]:
        record, choices = self.record, len(steps) // _CHOICE_SHARE
        if len(steps) <= self.leaf_steps and steps.stop < len(record.coefs) and choices > 1:
            quadratic.find(residual, steps, record._replace(current=record.current.copy()))
            first = steps.stop - choices
            last = first + _largest_minor(record.variances[first : steps.stop])
            steps = range(steps.start, last + 1)
            out = self.blank(steps)
        return super().descend(residual, steps, out, work)
