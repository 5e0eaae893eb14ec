"""Threads that follow a leader through stages, each taking whichever piece of work is free."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from .threads import run_all

_Piece = TypeVar("_Piece")
_PATIENT_SECONDS = 1.0  # before a follower gives up, as when the leader was interrupted


class Relay(Generic[_Piece]):
    """Takes each of the ``pieces`` through the stages in order, none ahead of the leader."""

    def __init__(
        self, stages: int, pieces: Sequence[_Piece], follow: Callable[[_Piece, int], object]
    ) -> None:
        self._opened = [threading.Event() for _ in range(stages)]
        self._waiting = deque((piece, 0) for piece in pieces)
        self._follow, self._has_failed = follow, False

    def run(self, lead: Callable[[int], object], threads: int) -> None:
        """``lead`` takes each stage first, on this thread."""
        run_all(lambda rank: self._work(None if rank else lead), range(threads))
        self._work(None)  # whatever a follower gave up

    def _work(self, lead: Callable[[int], object] | None) -> None:
        try:
            if lead:
                for stage, opened in enumerate(self._opened):
                    lead(stage)
                    opened.set()
            while self._take_a_turn():
                pass
        except BaseException:
            self._has_failed = True
            for opened in self._opened:
                opened.set()
            raise

    def _take_a_turn(self) -> bool:
        try:
            piece, stage = self._waiting.popleft()
        except IndexError:
            return False
        if not self._opened[stage].wait(_PATIENT_SECONDS) or self._has_failed:
            self._waiting.append((piece, stage))
            return False
        self._follow(piece, stage)
        if stage + 1 < len(self._opened):
            self._waiting.append((piece, stage + 1))
        return True
