"""``max`` and ``min`` of two numbers. Numba's own are compiled anew for each kind of call."""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _chooser(relation: str) -> Any:
    def choose(typing_context: Any, first: Any, second: Any) -> Any:
        is_real = isinstance(first, types.Float) or isinstance(second, types.Float)
        kind = types.float64 if is_real else types.intp

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            compare = builder.fcmp_ordered if is_real else builder.icmp_signed
            return builder.select(compare(relation, *arguments[::-1]), *arguments[::-1])

        return kind(kind, kind), generate

    return intrinsic(choose)


# As in Python, a NaN is the result only if it comes first.
larger, smaller = _chooser(">"), _chooser("<")
