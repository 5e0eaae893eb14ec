"""`runs.double` on two threads, for runs whose parts are too short to hand over from Python.

Both threads walk the same tree, and so carve the same arrays. Each stage of the work has two
halves. The leader opens the stage and takes the first half. The second goes to whoever claims it,
so the leader never waits for a partner that has not turned up.
"""

from typing import Any

from ..._jit.atomics import idle, raise_to, read
from ..._jit.compiler import kernel, linked, routine
from ..._jit.mode import flush_subnormals, restore_mode
from ..._jit.target import LINE
from ..._jit.views import carve, is_complex
from ..fft import transform
from ..fft.transform import size_for, spectrum_shape
from . import runs
from .runs import first_part

# Places on the board, a few cache lines apart. Each holds the number of a stage.
OPENED, _CLAIMED, FINISHED, _LEADER_AT, _PARTNER_AT, BOARD_SIZE = range(0, 12 * LINE, 2 * LINE)
OVER = 1 << 62
"""Later than every stage."""

_BUSY_TURNS = 200  # of a wait, before each turn offers the core to others
_LEADER_BUSY_TURNS = 50_000  # far more, for it would get the core back only milliseconds later
_PATIENT_TURNS = 200_000  # before a partner gives up, as when the leader is compiling
_NONE = 2

_forward, _find, _replay = map(linked, (transform.forward, runs.find_steps, runs.replay_steps))
_gain, _advance, _merge = map(linked, (runs.gain, runs.advance_residual, runs.merge))


@routine
def _first_half(board: Any, is_partner: bool) -> int:
    """Go on to the next stage, and return the half that this thread is to take, if any."""
    if not is_partner:
        board[_LEADER_AT] += 1
        raise_to(board, OPENED, board[_LEADER_AT])
        return 0
    board[_PARTNER_AT] += 1
    stage = board[_PARTNER_AT]
    for turn in range(_PATIENT_TURNS if stage < OVER else 0):
        opened = read(board, OPENED)
        if opened >= stage:
            return 1 if opened == stage and raise_to(board, _CLAIMED, stage) else _NONE
        idle(turn > _BUSY_TURNS)
    board[_PARTNER_AT] = OVER
    return _NONE


@routine
def _next_half(board: Any, is_partner: bool, done: int) -> int:
    """After that half. The leader gets none only when both are done."""
    if is_partner:
        raise_to(board, FINISHED, board[_PARTNER_AT])
    elif not done:
        stage, turn = board[_LEADER_AT], 0
        if raise_to(board, _CLAIMED, stage):
            return 1
        while read(board, FINISHED) < stage:
            idle(turn > _LEADER_BUSY_TURNS)
            turn += 1
    return _NONE


@kernel
def double(
    residual: Any,
    first: int,
    record: Any,
    run: Any,
    limits: tuple[int, float],
    table: Any,
    work: Any,
    team: Any,
) -> int:
    """As `runs.double`, whose result only the leader returns.

    ``team`` is ``(board, is_partner, own)``, where ``own`` is this thread's scratch.
    """
    board, is_partner, own = team
    m, columns, count = residual.shape[1], run.shape[1], run.shape[2]
    if count <= limits[0]:
        status = 0 if is_partner else _find(residual, (first, count), record, own)
        if status:
            return status
        half = _first_half(board, is_partner)
        while half != _NONE:
            if half * m < columns:
                _replay(record[0], (first, half * m, m, 1), run, own)
            half = _next_half(board, is_partner, half)
        return 0
    steps, size = first_part(count), size_for(count, is_complex(run))
    early, work = carve(work, (2 * m, columns, steps), run)
    late, work = carve(work, (2 * m, 2 * m, count - steps), run)
    spectrum, work = carve(work, spectrum_shape(size, 2 * m * columns), work)
    remaining, work = carve(work, (2 * m, m, count - steps), run)
    for turn in range(2):
        rows, start, part = (remaining, first + steps, late) if turn else (residual, first, early)
        status = _double(rows, start, record, part, limits, table, work, team)
        if status:
            return status
        if not is_partner and not _gain(part, record[1], start, (0, 2 * m)) <= limits[1]:
            return -(start + part.shape[2])
        other, _ = carve(work, spectrum_shape(size, columns * m), work)
        mode = flush_subnormals()
        for stage in range(2 * turn, 2 + turn):
            half = _first_half(board, is_partner)
            while half != _NONE:
                if stage == 0:
                    top, bottom = columns * m * half // 2, columns * m * (half + 1) // 2
                    _forward(residual, other, (top, bottom - top, top, 0, count, 0, 0), table, own)
                elif stage == 1:
                    spectra = (spectrum, other)
                    _advance(early, spectra, residual, remaining, (half * m, m), table, own)
                else:
                    _merge(early, spectrum, late, run, (half * m, m), table, own)
                half = _next_half(board, is_partner, half)
        restore_mode(mode)
    return 0


_double = linked(double)
