"""The records that kernels take, with ``m`` channels, ``n`` blocks and ``k`` columns.

A kernel builds a record of integers with its ``new_`` function, which unlike the class can fill
in defaults there. A flag in such a record is 0 or 1.
"""

from typing import NamedTuple

from .._base.arrays import Array
from .._jit.scalars import constructor

NOT_IDENTITY = -1


class Record(NamedTuple):
    """What the recursion writes. Entry ``[j, k, u]`` is the paper's pair ``(k, j*m + u)``."""

    coefs: Array
    """``(n, m, m, 2)``: a and a'."""
    variances: Array
    """``(n, m, m, 2)``: v and v'."""
    current: Array
    """``(2, m)``: the latest v' of each p row, then the latest v of each q row."""
    floor: float = 0.0
    """What every variance must be above: minus infinity if the matrix may be indefinite."""


class Factors(NamedTuple):
    """An equilibrated matrix, and what the recursion made of it."""

    lags: Array
    """``(m, m, n)``: the first block row."""
    exponents: Array
    """``(m,)``: each channel was divided by that power of two."""
    record: Record
    polynomials: Array
    """``(2m, m, n)``, p rows above q rows; no rows if they have been put off."""


class Matrix(NamedTuple):
    """An equilibrated matrix, ready to multiply."""

    lags: Array
    spectrum: Array
    """No rows if the blocks are so few that products are taken directly."""


class Inverse(NamedTuple):
    """The inverse, ready to multiply: by the formula or, with no generator, by the lattice."""

    generator: Array
    """``(2m, m, n)``: p above the shifted q. If there is a spectrum, only its shape is used."""
    spectrum: Array
    record: Record


class Mixing(NamedTuple):
    """How a general matrix lies in its embedding, whose blocks are ``width`` square."""

    u: Array
    v: Array
    """``(m, width)``."""
    back: Array
    """``(width, m)``: from a solution of the embedding to one of the matrix."""


class Embedded(NamedTuple):
    mixing: Mixing
    inverse: Inverse


class Measure(NamedTuple):
    """What a backward error is measured with."""

    units: Array
    """``(m,)``: the channels' relative sizes in the caller's units."""
    norms: Array
    """Two lower bounds on the matrix's norm: equilibrated, and in those units."""


class Limits(NamedTuple):
    """Of the superfast method."""

    leaf_steps: int
    max_gain: float


class Team(NamedTuple):
    """One of a pair of threads."""

    board: Array
    """The counters that both share."""
    is_partner: bool
    scratch: Array


class RhsRows(NamedTuple):
    """Right-hand sides that go through the recursion as further rows."""

    rows: Array
    """``(k, columns)``, in line with the p rows."""
    weights: Array
    """``(steps * m, k)``: the multiple of each q row that each loses."""
    values: Array
    """``(steps * m, k)``: the vectors, to be overwritten by the result."""


class CgState(NamedTuple):
    """Conjugate gradients: three ``(m, k, n)`` vectors, and three ``(k,)``."""

    x: Array
    r: Array
    direction: Array
    slope: Array
    """``r^H z`` before the last step, where ``z`` is the preconditioned residual."""
    step_size: Array
    """Of the last step; 0 if there was no descent, or the curvature was not positive."""
    energy: Array
    """``r^H r``."""


class Part(NamedTuple):
    """Some consecutive rows, columns or steps."""

    first: int
    length: int


class Span(NamedTuple):
    """Block steps ``start:stop``, and q rows ``u_start:u_stop`` of each.

    Only a single step may have fewer than all of its rows.
    """

    start: int
    stop: int
    u_stop: int
    u_start: int = 0
    from_zero: int = 0
    """Whether step 0 is the triangular one that begins the recursion."""


class Extent(NamedTuple):
    """The columns of kernel rows that each step covers.

    Step ``j`` goes from ``max(start, j * spent)`` to ``min(stop, filled + j * width)``: residual
    rows are used up from the left, and polynomials grow to the right.
    """

    width: int
    """Columns in one term."""
    q_origin: int
    stop: int
    filled: int
    start: int = 0
    spent: int = 0
    channel: int = NOT_IDENTITY
    """If the rows began as columns of the identity, the first of those."""


class Placement(NamedTuple):
    """Entry ``[r, first + c, t]`` of a series is column ``origin + t * width + c`` of row ``r``."""

    width: int
    terms: int
    q_origin: int
    p_origin: int = 0
    first: int = 0


class ForwardJob(NamedTuple):
    """That many ``rows`` of a series, from ``first``, become the entries from ``entry``."""

    rows: int
    stop: int
    """Only terms ``start:stop`` count."""
    start: int = 0
    first: int = 0
    entry: int = 0
    delayed: int = 0
    """Rows ``delayed`` to twice that are moved on by one term, as U moves the q rows."""
    conjugate: int = 0


class InverseJob(NamedTuple):
    """A spectrum's first entries become that many ``rows`` of a series, from ``first``."""

    rows: int
    first: int = 0
    entry: int = 0
    start: int = 0
    """The term with which each row begins."""
    conjugate: int = 0


class ProductJob(NamedTuple):
    """A product of a ``(rows, inner)`` and an ``(inner, columns)`` matrix."""

    rows: int
    inner: int
    columns: int
    stop: int
    """It is taken at vectors ``start:stop`` of frequencies."""
    start: int = 0
    origin: int = 0
    """The entry at which the left factor begins. The two flags are for that factor too."""
    transpose: int = 0
    conjugate: int = 0


new_part, new_span, new_extent, new_placement = map(constructor, (Part, Span, Extent, Placement))
new_forward, new_inverse, new_product = map(constructor, (ForwardJob, InverseJob, ProductJob))
