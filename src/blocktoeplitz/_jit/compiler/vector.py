"""Explicit LLVM vectors: the primitives from which the register tiles are generated.

A *generator* is Python that runs while a kernel is compiled, and writes instructions through an
`Emitter`. So its own ``for`` loops are unrolled, and only `Emitter.loop` loops in the kernel.
Left to the auto-vectoriser, the same loops run at about half the speed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from ..target import LANES
from .intrinsics import call_llvm, field
from .kernels import SCALARS, emit_call
from .numba_internals import cgutils

Value = Any
"""An LLVM value, or a Python number where a constant will do."""

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)


def _rolled_loop(module: Any) -> Value:
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    node = ir.MDValue(module, [], str(len(module.metadata)))
    node.operands = (node, hint)  # a loop's metadata begins with itself
    return node


class Emitter:
    """Writes integer arithmetic, loops and vector arithmetic into a function being compiled."""

    def __init__(self, context: Any, builder: Any, kinds: Sequence[Any], values: Any) -> None:
        """``kinds`` and ``values`` are the generator's arguments."""
        self.context, self.builder, self._arguments = context, builder, (kinds, values)
        # Or a spilled vector can straddle two pages, which halves the speed of its loop.
        builder.function.attributes.alignstack = 8 * LANES
        builder.function.attributes.add("nounwind")  # llvmlite drops an alignment that stands alone

    def pass_on(self, routine: Any) -> None:
        """Call the routine with the generator's own arguments."""
        emit_call(self.builder, routine, *self._arguments)

    def clear(self, array: "Rows") -> None:
        cgutils.memset(self.builder, array.data, self.index(0, array.size, 8), 0)

    def reciprocal(self, integer: Value) -> Value:
        return self.builder.fdiv(_DOUBLE(1.0), self.builder.sitofp(integer, _DOUBLE))

    def is_positive(self, vector: Value) -> Value:
        """Whether every lane is."""
        lanes = self.builder.fcmp_ordered(">", vector, self.constant([0.0]))
        each = (self.builder.extract_element(lanes, _INT32(lane)) for lane in range(LANES))
        return reduce(self.builder.and_, each)

    def integer(self, value: Value) -> Value:
        return cgutils.intp_t(value) if isinstance(value, int) else value

    def index(self, base: Value, step: Value, count: Value = 1) -> Value:
        """``base + step * count``."""
        if isinstance(step, int) and isinstance(count, int):  # less for the compiler to fold
            offset = step * count
        elif 0 in (step, count) or count == 1:
            offset = step if count == 1 else 0
        else:
            offset = self.builder.mul(self.integer(step), self.integer(count))
        if isinstance(offset, int) and not offset:
            return self.integer(base)
        return self.builder.add(self.integer(base), self.integer(offset))

    @contextmanager
    def loop(self, start: Value, stop: Value, step: Value = 1) -> Iterator[Value]:
        """Emit a loop over ``range(start, stop, step)``, and yield its index.

        It is not unrolled: the bodies are long enough, and unrolling is slow to compile.
        """
        builder = self.builder
        start, stop, step = map(self.integer, (start, stop, step))
        before, body, after = builder.block, *map(builder.append_basic_block, ("body", "after"))
        builder.cbranch(self.compare(start, "<", stop), body, after)
        builder.position_at_end(body)
        position = builder.phi(start.type)
        yield position
        following = builder.add(position, step, flags=["nsw"])
        position.add_incoming(start, before)
        position.add_incoming(following, builder.block)
        branch = builder.cbranch(self.compare(following, "<", stop), body, after)
        branch.set_metadata("llvm.loop", _rolled_loop(builder.module))
        builder.position_at_end(after)

    def hold(self, values: Value) -> Value:
        """Variables that carry nested lists of values across the turns of a loop.

        `recall` reads them and `update` writes them. The compiler keeps them in registers.
        """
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

    def splat(self, scalar: Value) -> Value:
        empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
        return self.shuffle(self.builder.insert_element(empty, scalar, _INT32(0)), [0] * LANES)

    def compare(self, left: Value, relation: str, right: Value) -> Value:
        return self.builder.icmp_signed(relation, self.integer(left), self.integer(right))

    def larger(self, left: Value, right: Value) -> Value:
        left, right = self.integer(left), self.integer(right)
        return self.builder.select(self.compare(left, ">", right), left, right)

    def smaller(self, left: Value, right: Value) -> Value:
        return self.builder.select(self.compare(left, "<", right), left, right)

    def signs(self, negate: Value) -> Value:
        """For `flip_signs`: every lane if the integer ``negate`` is not zero, and else none."""
        return self.builder.select(
            self.compare(negate, "!=", 0), self.constant([-0.0]), self.constant([0.0])
        )

    def total(self, vector: Value) -> Value:
        """The sum of the lanes."""
        for level in range(LANES.bit_length() - 1):
            other = self.shuffle(vector, [lane ^ (LANES >> level + 1) for lane in range(LANES)])
            vector = self.builder.fadd(vector, other)
        return self.builder.extract_element(vector, _INT32(0))

    def flip_signs(self, vector: Value, signs: Value) -> Value:
        """Negate the lanes in which ``signs`` holds -0.0."""
        bits = ir.VectorType(ir.IntType(64), LANES)
        cast = self.builder.bitcast
        return cast(self.builder.xor(cast(vector, bits), cast(signs, bits)), _VECTOR)

    def multiply_add(self, total: Value, left: Value, right: Value) -> Value:
        return call_llvm(self.builder, f"fmuladd.v{LANES}f64", _VECTOR, left, right, total)

    def multiply_subtract(self, total: Value, left: Value, right: Value) -> Value:
        return self.multiply_add(total, self.builder.fneg(left), right)


class Rows:
    """A C-contiguous real or complex array, seen as rows of doubles along its last axis.

    The leading axes count as one. ``parts`` is the doubles in a number, and ``length`` in a row.
    Under ``NUMBA_BOUNDSCHECK=1`` each access is checked against both the row and the array.
    """

    def __init__(self, emitter: Emitter, array_type: Any, value: Value) -> None:
        assert array_type.layout == "C"
        self._emit = emitter
        builder = emitter.builder
        member = partial(field, emitter.context, builder, array_type, value)
        self.parts = 2 if isinstance(array_type.dtype, types.Complex) else 1
        self.shape = cgutils.unpack_tuple(builder, member("shape"))
        self.length = emitter.index(0, self.shape[-1], self.parts)
        self.size = emitter.index(0, member("nitems"), self.parts)
        self.data = builder.bitcast(member("data"), _DOUBLE.as_pointer())

    def _check(self, row: Value, start: Value, stop: Value) -> None:
        emit = self._emit
        for column in (emit.integer(start), emit.index(stop, -1)):
            cgutils.do_boundscheck(emit.context, emit.builder, column, self.length)
            offset = emit.index(column, row, self.length)
            cgutils.do_boundscheck(emit.context, emit.builder, offset, self.size)

    def _address(self, row: Value, column: Value, count: int) -> Value:
        emit = self._emit
        if emit.context.enable_boundscheck:
            self._check(row, column, emit.index(column, count))
        return emit.builder.gep(self.data, [emit.index(column, row, self.length)], inbounds=True)

    def _clipped(self, row: Value, column: Value, span: tuple[Value, Value]) -> Iterator[Any]:
        """In each branch, yield an address and a mask of the lanes in ``span``; None means all."""
        emit, builder = self._emit, self._emit.builder
        start, stop = map(emit.integer, span)
        length, offset = builder.sub(stop, start), builder.sub(emit.integer(column), start)
        # As unsigned numbers, each takes one comparison.
        starts = emit.larger(emit.index(length, 1 - LANES), 0)
        whole = builder.icmp_unsigned("<", offset, starts)
        some = builder.icmp_unsigned(
            "<", emit.index(offset, LANES - 1), emit.index(length, LANES - 1)
        )
        with builder.if_else(whole, likely=True) as (inside, otherwise):
            with inside:
                yield self._vector_address(row, column), None
            with otherwise, builder.if_then(some):
                if emit.context.enable_boundscheck:
                    with builder.if_then(emit.compare(start, "<", stop)):  # else nothing is read
                        self._check(row, start, stop)
                lanes = ir.Constant(ir.VectorType(cgutils.intp_t, LANES), list(range(LANES)))
                places = builder.add(lanes, emit.splat(offset))
                mask = builder.icmp_unsigned("<", places, emit.splat(length))
                address = builder.gep(self.data, [emit.index(column, row, self.length)])
                yield builder.bitcast(address, _VECTOR.as_pointer()), mask

    def _masked(self, name: str, result: Any, *arguments: Value) -> Value:
        return call_llvm(self._emit.builder, f"masked.{name}.v{LANES}f64.p0", result, *arguments)

    def load_within(self, row: Value, column: Value, span: tuple[Value, Value]) -> Value:
        """As `load`, with zeros for the columns outside ``span``, which are not read."""
        emit, zero = self._emit, self._emit.constant([0.0])
        held = emit.hold(zero)
        for address, mask in self._clipped(row, column, span):
            if mask is None:
                emit.update(held, emit.builder.load(address, align=8))
            else:
                emit.update(held, self._masked("load", _VECTOR, address, _INT32(8), mask, zero))
        return emit.recall(held)

    def store_within(
        self, row: Value, column: Value, span: tuple[Value, Value], vector: Value
    ) -> None:
        for address, mask in self._clipped(row, column, span):
            if mask is None:
                self._emit.builder.store(vector, address, align=8)
            else:
                self._masked("store", ir.VoidType(), vector, address, _INT32(8), mask)

    def _vector_address(self, row: Value, column: Value) -> Value:
        return self._emit.builder.bitcast(self._address(row, column, LANES), _VECTOR.as_pointer())

    def load(self, row: Value, column: Value) -> Value:
        return self._emit.builder.load(self._vector_address(row, column), align=8)

    def store(self, row: Value, column: Value, vector: Value) -> None:
        self._emit.builder.store(vector, self._vector_address(row, column), align=8)

    def prefetch(self, row: Value, column: Value) -> None:
        """Ask for a line. It is only a hint, so the address need not be valid."""
        builder = self._emit.builder
        address = builder.gep(self.data, [self._emit.index(column, row, self.length)])
        line = builder.bitcast(address, cgutils.voidptr_t)
        read, level, data = _INT32(0), _INT32(2), _INT32(1)
        call_llvm(builder, "prefetch.p0", ir.VoidType(), line, read, level, data)

    def scalar(self, row: Value, column: Value) -> Value:
        """The address of one double."""
        return self._address(row, column, 1)

    def read(self, row: Value, column: Value) -> Value:
        return self._emit.builder.load(self.scalar(row, column))

    def broadcast(self, row: Value, column: Value) -> Value:
        return self._emit.splat(self.read(row, column))


class _Vectors(types.Type):
    """The type of some vectors that a kernel holds in registers, between calls of generators."""

    def __init__(self, count: int) -> None:
        super().__init__(f"Vectors({count})")
        self.count, self.registers = count, ir.ArrayType(_VECTOR, count)


@register_model(_Vectors)
class _VectorsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vectors) -> None:
        super().__init__(manager, kind, kind.registers)


def _argument(emit: Emitter, kind: Any, value: Value) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        return kind.instance_class(*cgutils.unpack_tuple(emit.builder, value, len(kind)))
    if isinstance(kind, _Vectors | types.Complex):
        return cgutils.unpack_tuple(emit.builder, value, getattr(kind, "count", 2))
    return Rows(emit, kind, value) if isinstance(kind, types.Array) else value


def emitted(result: type | None = None, vectors: int = 0) -> Callable[[Callable[..., Value]], Any]:
    """Make a generator callable from kernels. It returns a ``result``, or a list of ``vectors``.

    It is given an `Emitter`, then its arguments. An array comes as `Rows`, a record of integers as
    the same record of their values, and vectors or the parts of a complex number as a list.
    """
    kind = _Vectors(vectors) if vectors else SCALARS[result]

    def decorate(generator: Callable[..., Value]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Value:
            given = tuple(signature.args[0]), cgutils.unpack_tuple(builder, packed[0])
            emit = Emitter(context, builder, *given)
            value = generator(emit, *map(partial(_argument, emit), *given))
            return cgutils.pack_array(builder, value) if vectors else value

        def call(typing_context: Any, *arguments: Any) -> Any:
            kinds = [types.intp if isinstance(k, types.Integer) else k for k in arguments]
            return kind(types.StarArgTuple.from_types(kinds)), generate

        return intrinsic(call)

    return decorate
