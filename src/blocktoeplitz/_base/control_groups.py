"""The limits that Linux's control groups put on this process, as in a container or a batch job."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_ROOT = Path("/")


def _groups(controller: str) -> Iterator[Path]:
    """The process's own groups and their parents, under either version of the interface."""
    lines = ["0::/", f"1:{controller}:/"]
    with suppress(OSError):
        lines += (_ROOT / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own, top = Path(name.lstrip("/")), _ROOT / "sys/fs/cgroup" / controllers
            yield from (top / group for group in (own, *own.parents))


def limits(controller: str, *forms: tuple[str, ...]) -> Iterator[list[int]]:
    """The numbers of each limit that is set. Each form names the files that hold one limit."""
    for group in _groups(controller):
        for names in forms:
            with suppress(OSError, ValueError):  # no such file, or "max"
                numbers = [
                    int(word) for name in names for word in (group / name).read_text().split()
                ]
                if min(numbers) > 0:
                    yield numbers
