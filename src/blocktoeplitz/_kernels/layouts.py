"""The records that kernels take, with ``m`` channels, ``n`` blocks and ``k`` columns.

A kernel builds a record of integers with its ``new_`` function, which unlike the class can fill
in defaults there. A flag in such a record is 0 or 1. The package `schur` defines rows and steps.
"""

from typing import NamedTuple

from .._jit.language import constructor
from .._jit.signatures import Integers1, Numbers2, Numbers3, Numbers4, Reals1, Reals2, Reals4

NOT_IDENTITY = -1  # for `Extent.channel`
WHOLE, OUTER = -1, -2  # for the stage of a transform
UNVERIFIED = -1
"""What a checked solve returns, in place of its count of corrections, if it fails its checks."""


class Record(NamedTuple):
    """What the recursion writes. Entry ``[j, k, u]`` is the paper's pair ``(k, j*m + u)``.

    That is the rotation of p row ``k`` with q row ``u`` in step ``j``. Step 0 has only ``k < u``.
    """

    coefs: Numbers4
    """``(n, m, m, 2)``: a and a'."""
    variances: Reals4
    """``(n, m, m, 2)``: v and v'."""
    current: Reals2
    """``(2, m)``: the latest v' of each p row, then the latest v of each q row."""
    floor: float = 0.0
    """The bound that variances must exceed: 0, or minus infinity to allow an indefinite matrix."""


class Factors(NamedTuple):
    """An equilibrated matrix, and what the recursion made of it."""

    lags: Numbers3
    """``(m, m, n)``: the first block row."""
    exponents: Integers1
    """``(m,)``: each channel was divided by that power of two."""
    record: Record
    polynomials: Numbers3
    """``(2m, m, n)``, p rows above q rows; no rows if they have not been built."""


class Stripe(NamedTuple):
    """An equilibrated matrix, ready to multiply with no transform."""

    rows: Numbers2
    """``(m, N)``: its top rows. Every later block row is these, moved to the right."""


class Matrix(NamedTuple):
    """An equilibrated matrix, ready to multiply."""

    lags: Numbers3
    """If they are fewer than the vectors' terms, it is a band, and is applied by segments."""
    spectrum: Reals2
    """No rows if the blocks are so few that products are taken by the ``stripe``."""
    stripe: Stripe


class Inverse(NamedTuple):
    """The inverse, ready to multiply: by the formula or, with no spectrum, by the lattice."""

    spectrum: Reals2
    """That of the generator, which is p above the shifted q."""
    record: Record
    band: Reals2
    """With short memory, the spectrum of the inverse's middle rows, for one segment."""
    reach: int = 0
    """The last lag of any ``band``. The generator is then the head's, and gives only the ends."""


class DenseFactor(NamedTuple):
    """The inverse, ready to multiply by substitution with the Cholesky factor ``L``."""

    upper: Numbers2
    """``(N, N)``: ``L^H``. What lies below its diagonal is not read."""
    reciprocals: Reals1
    """``(N,)``: of its diagonal."""


class GeneralMatrix(NamedTuple):
    """An equilibrated square matrix that need not be Hermitian, ready to multiply."""

    spectrum: Reals2
    """That of its ``(m, m, 2n - 1)`` diagonals."""


class Mixing(NamedTuple):
    """How a general matrix lies in its embedding, whose blocks are ``width`` square.

    ``u`` and ``v`` are the ``U`` and ``V`` of `solve.embedding`.
    """

    u: Reals2
    v: Reals2
    """``(m, width)``."""
    back: Reals2
    """``(width, m)``: from a solution of the embedding to one of the matrix."""


class Embedded(NamedTuple):
    """An approximate inverse of a general matrix: that of its embedding, and the way in and out."""

    mixing: Mixing
    inverse: Inverse


class Triangle(NamedTuple):
    """The inverse of a block triangular matrix, ready to multiply by substitution."""

    diagonals: Numbers3
    """``(m, m, count)``, from the top right to the bottom left, with the main one in the middle."""
    pivot: Numbers2
    """``(m, m)``: the inverse of the main diagonal's block."""
    below: int
    above: int
    """How many diagonals on that side of the main one are not zero. One of the two is 0."""


class Measure(NamedTuple):
    """What a backward error is measured with."""

    units: Reals1
    """``(m,)``: each channel's scale in the caller's units, relative to the largest."""
    norms: Reals1
    """Two lower bounds on the matrix's norm: equilibrated, and in those units."""


class Limits(NamedTuple):
    """For the superfast method: the longest leaf, and the largest gain that may go by FFT."""

    leaf_steps: int
    max_gain: float


class RhsRows(NamedTuple):
    """Right-hand sides that go through the recursion as further rows."""

    rows: Numbers2
    """``(k, columns)``: the right-hand sides, with their columns laid out as the p rows' are."""
    weights: Numbers2
    """``(steps * m, k)``: the multiple of each finished q row that each of them loses."""
    values: Numbers2
    """``(steps * m, k)``: the vectors, to be overwritten by the result."""


class CgState(NamedTuple):
    """The state of conjugate gradients: three ``(m, k, n)`` arrays, then three ``(k,)``."""

    x: Numbers3
    r: Numbers3
    direction: Numbers3
    slope: Reals1
    """``r^H z`` before the last step, where ``z`` is the preconditioned residual."""
    step_size: Reals1
    """How far the last step went; 0 if the slope or the curvature was not positive."""
    energy: Reals1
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
    """Whether step 0 is the triangular one that begins the recursion, and starts the `Record`."""


class Extent(NamedTuple):
    """The columns of kernel rows that each step covers.

    Step ``j`` goes from ``max(start, j * spent)`` to ``min(stop, filled + j * width)``: residual
    rows are used up from the left, and polynomials grow to the right.
    """

    width: int
    """The columns in one term: the number of channels that the rows hold."""
    q_origin: int
    """The column of the q rows that meets column 0 of the p rows in step 0."""
    stop: int
    filled: int
    """The columns in use at step 0."""
    start: int = 0
    spent: int = 0
    """The columns that each step uses up: ``width`` for residuals, and 0 for polynomials."""
    channel: int = NOT_IDENTITY
    """For polynomials that began as the identity, their first channel, so as to skip zeros."""


class Placement(NamedTuple):
    """Where a series lies in kernel rows.

    Entry ``[r, first + c, t]`` is in column ``origin + t * width + c`` of row ``r``, for
    ``c < width`` and ``t < terms``. The p rows and the q rows each have their own origin.
    """

    width: int
    terms: int
    q_origin: int
    p_origin: int = 0
    first: int = 0


class ForwardJob(NamedTuple):
    """That many ``rows`` of a series, from ``first``, become spectrum entries from ``entry``."""

    rows: int
    stop: int
    """Only terms ``start:stop`` count."""
    start: int = 0
    first: int = 0
    entry: int = 0
    delayed: int = 0
    """Rows ``delayed : 2 * delayed`` are moved on by one term, as the shift U moves the q rows."""
    conjugate: int = 0
    stage: int = WHOLE
    """Of one long row: ``OUTER - i`` is share ``i`` of the first pass, and ``i`` a later block."""


class InverseJob(NamedTuple):
    """Spectrum entries from ``entry`` become that many ``rows`` of a series, from ``first``."""

    rows: int
    first: int = 0
    entry: int = 0
    start: int = 0
    """The first term to be kept, which becomes term 0 of each row."""
    conjugate: int = 0
    stage: int = WHOLE


class ProductJob(NamedTuple):
    """A product of a ``(rows, inner)`` and an ``(inner, columns)`` matrix."""

    rows: int
    inner: int
    columns: int
    stop: int
    """The product is taken at rows ``start:stop`` of the spectra, each a vector of frequencies."""
    start: int = 0
    origin: int = 0
    """The entry at which the left factor begins. The two flags are for that factor too."""
    transpose: int = 0
    conjugate: int = 0


new_part, new_span, new_extent, new_placement = map(constructor, (Part, Span, Extent, Placement))
new_forward, new_inverse, new_product = map(constructor, (ForwardJob, InverseJob, ProductJob))
