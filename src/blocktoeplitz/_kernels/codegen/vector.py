"""Explicit LLVM vectors: the primitives from which the register tiles are generated.

Left to the auto-vectoriser, the same loops run at about half the speed.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .target import IS_X86, LANES

Value = Any
"""An LLVM value, or a Python number where a constant will do."""

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_FLUSH_TO_ZERO_BITS = 0x8040


class Emitter:
    """Writes integer arithmetic, loops and vector arithmetic into a function being compiled."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context = context
        self.builder = builder

    def integer(self, value: Value) -> Value:
        return cgutils.intp_t(value) if isinstance(value, int) else value

    def index(self, base: Value, step: Value, count: Value = 1) -> Value:
        """``base + step * count``."""
        offset = self.builder.mul(self.integer(step), self.integer(count))
        return self.builder.add(self.integer(base), offset)

    @contextmanager
    def loop(self, start: Value, stop: Value, step: int = 1) -> Iterator[Value]:
        bounds = [self.integer(bound) for bound in (start, stop, step)]
        with cgutils.for_range_slice(self.builder, *bounds) as (position, _):
            yield position

    def hold(self, values: Value) -> Value:
        """Registers that carry nested lists of values across the turns of a loop."""
        if isinstance(values, list):
            return [self.hold(value) for value in values]
        return cgutils.alloca_once_value(self.builder, values)

    def recall(self, held: Value) -> Value:
        if isinstance(held, list):
            return [self.recall(register) for register in held]
        return self.builder.load(held)

    def update(self, held: Value, values: Value) -> None:
        if isinstance(held, list):
            for register, value in zip(held, values, strict=True):
                self.update(register, value)
        else:
            self.builder.store(values, held)

    def constant(self, pattern: Sequence[float]) -> Value:
        """A vector that repeats ``pattern``."""
        return ir.Constant(_VECTOR, list(pattern) * (LANES // len(pattern)))

    def shuffle(self, vector: Value, lanes: Sequence[int], following: Value = None) -> Value:
        """Pick lanes of ``vector``, numbering on into ``following``."""
        mask = ir.Constant(ir.VectorType(_INT32, LANES), list(lanes))
        return self.builder.shuffle_vector(vector, following or vector, mask)

    def flip_signs(self, vector: Value, signs: Value) -> Value:
        """Negate the lanes in which ``signs`` holds -0.0."""
        bits = ir.VectorType(ir.IntType(64), LANES)
        cast = self.builder.bitcast
        return cast(self.builder.xor(cast(vector, bits), cast(signs, bits)), _VECTOR)

    def multiply_add(self, total: Value, left: Value, right: Value) -> Value:
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        name = f"llvm.fmuladd.v{LANES}f64"
        fused = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(fused, [left, right, total])

    def multiply_subtract(self, total: Value, left: Value, right: Value) -> Value:
        return self.multiply_add(total, self.builder.fneg(left), right)


class Rows:
    """A C-contiguous real or complex array, seen as rows of doubles along its last axis.

    Under ``NUMBA_BOUNDSCHECK=1`` each access is checked against both the row and the array.
    """

    def __init__(self, emitter: Emitter, array_type: Any, value: Value) -> None:
        assert array_type.layout == "C"
        self._emit = emitter
        builder = emitter.builder
        array = emitter.context.make_array(array_type)(emitter.context, builder, value)
        self.parts = 2 if isinstance(array_type.dtype, types.Complex) else 1
        self.shape = cgutils.unpack_tuple(builder, array.shape)
        self.length = emitter.index(0, self.shape[-1], self.parts)
        self._size = emitter.index(0, array.nitems, self.parts)
        self._data = builder.bitcast(array.data, _DOUBLE.as_pointer())

    def _address(self, row: Value, column: Value, count: int) -> Value:
        emit = self._emit
        offset = emit.index(column, row, self.length)
        if emit.context.enable_boundscheck:
            for position, limit in ((column, self.length), (offset, self._size)):
                for lane in (0, count - 1):
                    checked = emit.index(position, lane)
                    cgutils.do_boundscheck(emit.context, emit.builder, checked, limit)
        return emit.builder.gep(self._data, [offset], inbounds=True)

    def _vector_address(self, row: Value, column: Value) -> Value:
        return self._emit.builder.bitcast(self._address(row, column, LANES), _VECTOR.as_pointer())

    def load(self, row: Value, column: Value) -> Value:
        return self._emit.builder.load(self._vector_address(row, column), align=8)

    def store(self, row: Value, column: Value, vector: Value) -> None:
        self._emit.builder.store(vector, self._vector_address(row, column), align=8)

    def prefetch(self, row: Value, column: Value) -> None:
        """Ask for a line in L2. It is only a hint, so the address need not be valid."""
        builder = self._emit.builder
        address = builder.gep(self._data, [self._emit.index(column, row, self.length)])
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        read, level, data = _INT32(0), _INT32(2), _INT32(1)
        builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), read, level, data])

    def broadcast(self, row: Value, column: Value) -> Value:
        builder = self._emit.builder
        scalar = builder.load(self._address(row, column, 1))
        first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), scalar, _INT32(0))
        return self._emit.shuffle(first, [0] * LANES)


def _access_control_word(builder: Any, instruction: str, slot: Value) -> None:
    pointer = builder.bitcast(slot, cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    name = f"llvm.x86.sse.{instruction}"
    builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [pointer])


@intrinsic
def flush_subnormals(typing_context: Any) -> Any:
    """Treat subnormals as zero on this thread, and return the mode to restore.

    Decaying covariances breed them, x86 is slow on them, and beside a unit diagonal they
    are far below rounding.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
        if not IS_X86:
            return _INT32(0)
        slot = cgutils.alloca_once(builder, _INT32)
        _access_control_word(builder, "stmxcsr", slot)
        mode = builder.load(slot)
        builder.store(builder.or_(mode, _INT32(_FLUSH_TO_ZERO_BITS)), slot)
        _access_control_word(builder, "ldmxcsr", slot)
        return mode

    return types.int32(), generate


@intrinsic
def restore_mode(typing_context: Any, mode: Any) -> Any:
    """Undo `flush_subnormals`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if IS_X86:
            slot = cgutils.alloca_once_value(builder, arguments[0])
            _access_control_word(builder, "ldmxcsr", slot)

    return types.void(types.int32), generate
