"""How everything is timed: rivals take turns, and each keeps its best."""

import time
from dataclasses import dataclass

from threadpoolctl import ThreadpoolController

from blocktoeplitz._base.checks import available_cores  # where the last release has it too

ROUNDS = 4
SECONDS_A_TURN = 0.1
LONG_SECONDS = 1.5
IDLE_SECONDS = 0.12  # OpenBLAS threads spin this long after a call, and would slow the next rival


def best_of(call, seconds=SECONDS_A_TURN):
    best, deadline = float("inf"), time.perf_counter() + seconds
    while True:
        start = time.perf_counter()
        call()
        stop = time.perf_counter()
        best = min(best, stop - start)
        if stop > deadline:
            return best


def race(ours, peers=None, check=None, rounds=ROUNDS):
    """Best seconds by name. Ours run with the defaults, and each peer at its better thread count.

    ``check`` is given each rival's answer before any is timed.
    """
    peers, blas = peers or {}, ThreadpoolController()
    entries = [(name, call, None) for name, call in ours.items()]
    entries += [
        (name, call, count) for name, call in peers.items() for count in {1, available_cores()}
    ]
    if check:
        for call in (ours | peers).values():
            check(call())
    best = {}
    for _ in range(rounds):
        for name, call, threads in entries:
            own = best.get((name, threads), 0)
            least = min((t for (other, _), t in best.items() if other == name), default=0)
            if own > LONG_SECONDS or own > 2 * least > 0:
                continue
            with blas.limit(limits=threads):
                best[name, threads] = min(best_of(call), own or float("inf"))
            if threads != 1:
                time.sleep(IDLE_SECONDS)
    return {
        name: min(t for (other, _), t in best.items() if other == name) for name in ours | peers
    }


def alternate(calls, seconds=1.0):
    """Best seconds by name of calls that wake no BLAS, which can so swap after every call."""
    best, deadline, rounds = dict.fromkeys(calls, float("inf")), time.perf_counter() + seconds, 0
    while rounds < ROUNDS or time.perf_counter() < deadline:
        for name, call in calls.items():
            best[name] = min(best[name], best_of(call, 0))
        rounds += 1
    return best


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= 0.9995 * size or unit == "µs":
            return f"{seconds / size:.3g} {unit}"


@dataclass
class Row:
    work: str
    measured: str
    figure: float
    unit: str = "x"
    least: float | None = None
    most: float | None = None

    @property
    def missed(self):
        return not (self.least or 0) <= self.figure <= (self.most or float("inf"))

    def __str__(self):
        target = f"≥ {self.least:g}" if self.least else f"≤ {self.most:g}" if self.most else ""
        figure = f"{self.figure:.3g}" if self.figure < 999 else f"{self.figure:.0f}"
        cells = [self.work, self.measured, figure + self.unit, target + " **missed**" * self.missed]
        return f"| {' | '.join(cells)} |"


def speedup(work, ours, peers, least, check):
    """Our lead over the fastest peer."""
    times = race({"ours": ours}, peers, check)
    own = times.pop("ours")
    others = (f"{name} {duration(times[name])}" for name in sorted(times, key=times.get))
    return Row(work, "; ".join([duration(own), *others]), min(times.values()) / own, least=least)


def cost_ratio(work, ours, name, other, most):
    """Our time as a multiple of that of some other call of ours."""
    times = alternate({"ours": ours, name: other})
    measured = f"{duration(times['ours'])}; {name} {duration(times[name])}"
    return Row(work, measured, times["ours"] / times[name], most=most)
