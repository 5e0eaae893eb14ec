"""Every threshold and cost that decides only how fast a result comes.

The first group is the cost model's prices, which ``make refit`` measures and rewrites. The rest are
set by hand. Read each as ``tuning.NAME`` when it is used, so that `replaced` works.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

# Costs, in seconds. They need not be exact: where two routes cost the same, either will do.
ROTATION_FLOP_COST = 8.1e-11  # divided by the lanes of a vector, as is each cost of arithmetic
ROTATION_ROW_COST = 2.9e-11  # loading and storing a row, in the same unit
STEP_COST = 1.5e-08
COEFFICIENT_COST = 9.4e-09  # finding one, which waits on a division
TRANSFORM_COST = 5.7e-10  # for each number of a transform of about a thousand
LEVEL_ENTRY_COST = 9.4e-09  # in the transforms of runs
LEVEL_PRODUCT_COST = 4.8e-09  # in the products of runs, for each entry and channel
PRODUCT_ENTRY_COST = 5.4e-10  # of a spectrum, for each vector that it multiplies
SPECTRUM_READ_COST = 3e-11
FACTOR_CALL_COST = 1.9e-05  # the Python around a factorization
SOLVE_CALL_COST = 2.7e-05
INVERSE_CALL_COST = 0.00011
BATCH_CALL_COST = 1.1e-05
BATCH_ITEM_COST = 1.3e-06
LATTICE_FLOP_COST = 1.2e-10
SUBSTITUTION_ROW_COST = 3e-09
SUBSTITUTION_ENTRY_COST = 3.3e-10
DENSE_CALL_COST = 2.1e-05
DENSE_FLOP_COST = 1.1e-10
DENSE_ENTRY_COST = 4.5e-10
CIRCULANT_CALL_COST = 0.00029
CIRCULANT_INVERSION_COST = 1.1e-09  # of the preconditioner, for each entry and channel
CIRCULANT_ENTRY_COST = 5.7e-10  # tapering, transforming and completing it
CG_ENTRY_COST = 3.8e-09  # for each entry of a vector
CG_STEP_COST = 4.3e-06
DIRECT_SAMPLE_COST = 3.8e-11  # of correlation and filtering, for each channel and lag
DIRECT_PRODUCT_COST = 4.4e-11
DIRECT_CALL_COST = 2.8e-06
SEGMENT_SAMPLE_COST = 4.4e-09  # the same by transforms of segments
SEGMENT_PRODUCT_COST = 3e-11
SEGMENT_SPECTRUM_COST = 1.1e-10
SEGMENT_CALL_COST = 4.7e-05

# The shape of the cost model, from profiles. A `_RATIO` is a multiple of the usual cost.
TRANSFORM_CHEAP_TERMS = 1024  # past each of these lengths, the price of a number grows as log n
LEVEL_CHEAP_STEPS = 128
SEGMENT_CHEAP_TERMS = 1024
UNCACHED_BLOCKS = 64, 224  # the range of m over which a strip of rows outgrows the cache
UNCACHED_ROTATION_RATIO = 1.4  # once it has
ONE_CHANNEL_ROW_RATIO = 1.75
FIRST_RUN_RATIO = 0.6  # of the products of a run from step 0, which has half of the columns
PRODUCT_TRANSFORM_RATIO = 2.5  # of a vector's two transforms, to one of length n
SPECTRUM_TRANSFORM_RATIO = 2.3  # of making an entry of the matrix's spectrum, to the same
COMPLEX_ENTRY_RATIO = 3.0  # in a pass over a dense matrix
CACHED_FACTOR_ROWS = 450  # up to which the batched Cholesky factor stays in the cache
UNCACHED_FACTOR_RATIO = 2.0
CIRCULANT_PRODUCT_RATIO = 1.6  # of a step's two products, to that by the matrix
SUBSTITUTION_DOUBLING_RATIO = 2.5  # of `whiten` by doubling, to factoring
SUBSTITUTION_CALL_RATIO = 6.0  # of the Python around it, to that around factoring
DENSE_INVERSE_CALL_RATIO = 3.0  # of the fixed cost of a dense inverse, to that of a dense solve
FORMULA_SOLVE_RATIO = 4.0  # of a checked solve by the formula, to a product
LATTICE_STEP_TERMS = 4  # that the fixed work of a step of the lattice comes to
INVERSE_COLUMN_RATIO = 2.7  # of solving for a column of the inverse, to a product
GENERAL_PRODUCTS = 8  # that the corrections of a general system usually come to
# Each `_PASSES` is the time of some work beside its flops, in passes over a dense triangle.
DENSE_FACTOR_PASSES = 4.2
DENSE_COLUMN_PASSES = 1.5
DENSE_INVERSE_PASSES = 12.0
DENSE_LU_PASSES = 8.0
DENSE_GRAM_PASSES = 6.0  # of a filter's normal equations
FORMULA_INVERSE_PASSES = 10.0
REPLAY_PASSES = 3.0
BATCH_INVERSE_PASSES = 0.25  # for each row

# Where one form of a step gives way to another. A pair is for real and for complex numbers.
LEAF_COLUMNS = 256, 110  # steps times m, up to which rotations beat one more level of transforms
LEAST_LEAF_STEPS = 28, 16
USUAL_OPENING_STEPS = 8  # allowed for in the cost of doubling, since recordings need an opening
SHORT_EXTENSION_STEPS = 24  # fewer are cheaper as rotations than as a product of spectra
LATTICE_COLUMNS = 2  # the most right-hand sides; more soon repay building the polynomials
LATTICE_TERMS = 12, 32  # the most blocks (half if complex): always, and within LATTICE_ROWS rows
LATTICE_ROWS = 512
LATTICE_LEAST_FLOPS = 8e5
# A direct solver is tried if it costs up to this multiple of factoring, which has more Python
# around it and so slows more on older CPUs. Inverses get no margin, since they gain nothing by it.
DIRECT_MARGIN = 1.1
EASY_CG_STEPS = 19  # what the circulant iteration takes on an easy matrix
MOST_CG_STEPS = 200
CG_OVERRUN = 1.5  # of the next solver's time, which it may take since giving up wastes its work
SEGMENT_TERMS = 1024  # the least for a product with a band
SEGMENT_REACHES = 8  # of that band, in one segment
HEAD_CALL_SECONDS = 4e-5  # of trying a head of the matrix for short memory, beside its recursion
HEAD_SHARES = 0.02, 0.4  # of the whole recursion's time, for all heads: blind, and on good evidence
FIRST_HEAD_STEPS = 16
BAND_ROW_SECONDS = 1e-7  # of a banded solve beside its flops, for each row
BAND_LEAST_ROWS = 1000  # below which `solve_toeplitz` is quicker in one compiled call
TRIANGLE_LEAF_TERMS = 512  # times m, up to which substitution beats halving by FFT products
DENSE_KERNEL_COLUMNS = 8  # right-hand sides, up to which our substitution beats LAPACK's
SMALL_BLOCKS = 4  # below which a block brings little arithmetic for each number that is moved
SUBSTITUTION_LEAF_RATIO = 3  # for such blocks, the leaves of `whiten` are that much longer
REFACTORED_SECONDS = 2e-4  # below which a backward pass factors each matrix of a batch again
FILTER_STEP_SECONDS = 2e-4  # of the iteration for a filter's taps, whatever its size
FILTER_PRODUCT_SECONDS = 2e-11
FILTER_ENTRY_SECONDS = 1e-7

# The least work that repays a thread. Each `_SPEEDUP` is the speed that a further thread adds, as a
# share of one core's.
THREAD_SECONDS = 5e-4  # in one level of a run
SMALL_BLOCK_THREAD_RATIO = 4
LEVEL_SAVING_RATIO = 1.6  # of that least work, which sharing a level must be able to save
THREAD_FLOPS = 1.25e8  # of rotations
STRIDE_FLOPS = 3e7  # of the steps that one thread finds before the others take them up
THREAD_CHANNELS = 48  # below which that many flops are too few
TEAM_THREADS = 4  # from which the threads that rotate are a team
TEAM_RATIO = 8  # by which each of a team needs fewer flops
TEAM_SECONDS = 1e-3  # of setting a team to work on a run
THREAD_POINTS = 600_000  # of transforms
THREAD_PRODUCTS = 3_000_000
THREAD_DOUBLES = 300_000  # of a spectrum that is read
SHARED_FORMULA_DOUBLES = 1 << 21  # of the generator's spectrum, to share a solve's transforms
THREAD_SPEEDUP = 0.6
TINY_PRODUCT = 1 << 20  # `blocks.size * b.size`, below which `solve` does not count the cores

# The most work in one compiled call, which Ctrl-C and `progress` must wait for.
CALL_SECONDS = 0.02
CALL_FLOPS = 2e9
CALL_POINTS = 1 << 24
CALL_PRODUCTS = 1 << 28  # in vector code
CALL_SCALAR_PRODUCTS = 50_000_000
BATCH_GROUP_SECONDS = 2e-3
GENERAL_STACK_SECONDS = 2e-3  # of a general system; longer ones too often fail the compiled loop
DENSE_PANEL = 2048  # columns of a large dense factor
BATCH_ROWS = 1500  # the largest N for the batched Cholesky solver

# Memory. Fresh memory costs a page fault for every 4 kB, so some is kept and pieces are reused.
KEPT_BYTES = 64_000_000  # from call to call: workspaces, and the table of twiddles
FACTORING_DOUBLES = 60  # for each entry of the blocks, at the most
KEPT_TWIDDLES = 1 << 18
LEAST_WORKSPACE_DOUBLES = 1 << 16
CALL_DOUBLES = 1 << 22  # of workspace for a compiled run
UNCACHED_DOUBLES = 1 << 19  # of workspace for a first solve that keeps no spectra
KEPT_SPECTRUM_DOUBLES = 5 << 20  # a run's larger spectrum is made again
PART_DOUBLES = 1 << 20  # of workspace for some rows of a run's product
PART_ROWS = 4  # at least, since each part reads all of the other factor
CHUNK_ENTRIES = 1 << 13, 1 << 22  # of right-hand sides that go together: usually, and at most
GROUP_ENTRIES = 1 << 21  # of vectors that are held at once
PIECE_ENTRIES = 1 << 17, 1 << 21  # of a long series: usually, and at most
PIECE_SEGMENTS = 16  # at least, so that each entry of a spectrum is used again
PIECES_IN_A_TASK = 32
PANEL_BYTES = 1 << 21  # of the replayed Cholesky factor
STORED_BYTES = 1 << 27  # of that factor at once; past it, solves work from checkpoints
KEPT_CHOLESKY_ROWS = 2048  # of a dense factor, for repeated `whiten` and `colorize`

# These are compiled into the kernels, so `replaced` does not reach them.
DIRECT_BLOCKS = 4  # up to which direct products beat the shortest transform
OPENING_STEPS = 2, 4, 6, 8, 10, 12, 16, 32, 64, 128, 256  # the lengths that an opening may have
TRIED_STEPS = 16  # the most that are tried, to guess the opening's length
STRONG_SHRINK = 2.0  # the opening ends when two steps together shrink no variance this much
OPENING_SHRINK = 30.0  # if those steps together shrink less, no opening is needed
EARLY_LEAVES = 8  # a large gain within this many leaves of the start calls for a longer opening
STRIP_DOUBLES = 3072  # of all the rows, which stay in L1 through every step
LEAST_STRIP_COLUMNS = 36  # over which each coefficient is used again
GROUP_COLUMNS = 128  # of the steps that are found before the long rows catch up
TRIANGLE_STRIP = 256  # columns of the predictors that are back-substituted together
TRANSFORM_CHUNK = 512  # numbers, below which the tree is taken a level at a time
TRANSFORM_CACHED_DOUBLES = 2048
TRANSFORM_ROWS = 4  # together, so that each visit to a spectrum's row takes several lines
TRANSFORM_LONG = 1 << 16  # numbers, from which that many rows would not stay in any cache
TRANSFORM_AHEAD = 16  # rows of a spectrum to fetch, which lie too far apart for the CPU to foresee
PRODUCT_UNPACKED_ENTRIES = 128  # of a right factor that stays in L1 as it is
PRODUCT_CACHED_DOUBLES = 1 << 20
PRODUCT_FETCHED_ENTRIES = 32, 1024  # the CPU foresees fewer, and more would flood the cache

_Function = TypeVar("_Function", bound=Callable[..., Any])
_remembered: list[Any] = []


def remembered(function: _Function) -> _Function:
    """Cache a decision or a size, until `replaced` changes what it depends on."""
    _remembered.append(functools.lru_cache(maxsize=2048)(function))
    return _remembered[-1]


@contextmanager
def replaced(**values: Any) -> Iterator[None]:
    """Override constants within the block, on every thread: for tests, benchmarks and refitting."""
    before = {name: globals()[name] for name in values}

    def assign(some: dict[str, Any]) -> None:
        globals().update(some)
        for function in _remembered:
            function.cache_clear()

    assign(values)
    try:
        yield
    finally:
        assign(before)
