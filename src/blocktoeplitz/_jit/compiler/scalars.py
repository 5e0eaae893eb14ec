"""Stand-ins for ``max``, ``min`` and making a record, which Numba is slow to compile."""

import inspect
from typing import Any

from numba import types
from numba.extending import intrinsic

from .numba_internals import cgutils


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


def constructor(record: Any) -> Any:
    """Builds that `NamedTuple` of integers inside a kernel, with its keywords and defaults."""
    fields = inspect.signature(record).parameters.values()
    kind = types.NamedUniTuple(types.intp, len(fields), record)

    def build(typing_context: Any, *given: Any, **named: Any) -> Any:
        return kind(*kind), lambda context, builder, _, values: cgutils.pack_array(builder, values)

    context = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    build.__signature__ = inspect.Signature([context, *fields])  # type: ignore[attr-defined]
    return intrinsic(build)
