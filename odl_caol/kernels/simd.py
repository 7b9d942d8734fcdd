"""Short vectors for Numba, as LLVM's portable vector type.

Numba vectorizes simple loops only. The kernels keep blocks of accumulators in registers, which
takes explicit vectors. Indices here are flat and unchecked. Numba's cache does not see this file:
delete ``__pycache__`` after editing it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

# The features that Numba compiles for and keys its cache on. They are the host's only by default.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32
_INT32 = ir.IntType(32)


class Vector(types.Type):
    """Numba's type for ``lanes`` floats in one register."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        scalar = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(scalar, vector.lanes))


def _vector_of(array: Any, size: int = VECTOR_BYTES) -> Vector:
    return Vector(array.dtype, 8 * size // array.dtype.bitwidth)


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def _call_llvm(builder: Any, name: str, args: Any) -> Any:
    vector = args[0].type
    bits = 32 if isinstance(vector.element, ir.FloatType) else 64
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(vector, [vector] * len(args)),
        f"llvm.{name}.v{vector.count}f{bits}",
    )
    return builder.call(function, args)


def _loader(result_type: Callable[[Any], Any]) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            result = context.get_value_type(signature.return_type)
            return builder.load(_address(context, builder, signature, args, result), align=1)

        return result_type(array)(array, index), generate

    return load


load = _loader(_vector_of)
load_pair = _loader(lambda array: _vector_of(array, 16))
item = _loader(lambda array: array.dtype)


@intrinsic
def lanes_of(typing: Any, array: Any) -> Any:
    """Return how many entries a vector holds, as a constant. ``itemsize`` would cost a division."""
    count = _vector_of(array).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write ``vector`` to ``array`` from the flat ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=1)
        return context.get_dummy_value()

    return types.void(array, index, vector), generate


@intrinsic
def splat(typing: Any, array: Any, value: Any) -> Any:
    """Return ``value`` in every lane of a vector with the precision of ``array``."""
    vector = _vector_of(array)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = context.cast(builder, args[1], signature.args[1], vector.dtype)
        empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
        first = builder.insert_element(empty, scalar, _INT32(0))
        lane_zero = ir.Constant(ir.VectorType(_INT32, vector.lanes), None)
        return builder.shuffle_vector(first, empty, lane_zero)

    return vector(array, value), generate


@intrinsic
def pair(typing: Any, first: Any, second: Any) -> Any:
    """Return two doubles as one vector."""
    vector = Vector(types.float64, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = ir.Constant(context.get_value_type(vector), ir.Undefined)
        for lane, value in enumerate(args):
            result = builder.insert_element(result, value, _INT32(lane))
        return result

    return vector(types.float64, types.float64), generate


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Return the sum of the lanes, in double precision."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = ir.DoubleType()(-0.0)
        for lane in range(vector.lanes):
            value = builder.extract_element(args[0], _INT32(lane))
            result = builder.fadd(result, context.cast(builder, value, vector.dtype, types.float64))
        return result

    return types.float64(vector), generate


@intrinsic
def differing_lanes(typing: Any, left: Any, right: Any) -> Any:
    """Return an integer with a bit set for each lane that differs."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", *args), ir.IntType(left.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(left, right), generate


@intrinsic
def bit_count(typing: Any, bits: Any) -> Any:
    """Return how many bits are set."""
    return bits(bits), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""
    return bits(bits), lambda _, builder, __, args: builder.cttz(args[0], cgutils.true_bit)


@intrinsic
def if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return ``then`` in the lanes where ``left < right``, and ``otherwise`` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return then(left, right, then, otherwise), generate


@intrinsic
def clipped(typing: Any, vector: Any, high: Any) -> Any:
    """Return each lane within 0 and that of ``high``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = ir.Constant(args[0].type, None)
        lower = builder.select(builder.fcmp_ordered("<", *args), *args)
        return builder.select(builder.fcmp_ordered(">", lower, zero), lower, zero)

    return vector(vector, high), generate


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return ``left * right + addend``, fused where the processor can."""
    return left(left, right, addend), lambda _, builder, __, args: _call_llvm(
        builder, "fmuladd", args
    )


def _permuted(builder: Any, vector: Any, indices: Any) -> Any:
    """LLVM makes one instruction of this."""
    wanted = builder.and_(indices, ir.Constant(indices.type, indices.type.count - 1))
    result = ir.Constant(vector.type, ir.Undefined)
    for lane in map(_INT32, range(indices.type.count)):
        value = builder.extract_element(vector, builder.extract_element(wanted, lane))
        result = builder.insert_element(result, value, lane)
    return result


@intrinsic
def permute(typing: Any, vector: Any, places: Any) -> Any:
    """Return the lanes of a vector at ``places``, which are rounded down."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        indices = builder.fptosi(args[1], ir.VectorType(_INT32, vector.lanes))
        return _permuted(builder, args[0], indices)

    return vector(vector, places), generate


@intrinsic
def pick(typing: Any, low: Any, high: Any, places: Any) -> Any:
    """Return the lanes at whole ``places`` of two vectors that are laid end to end."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        indices, vector = builder.fptosi(args[2], ir.VectorType(_INT32, low.lanes)), args[0].type
        if low.lanes == 16:  # AVX-512 has an instruction for it, which LLVM does not find
            kind = ir.FunctionType(vector, [vector, indices.type, vector])
            name = "llvm.x86.avx512.vpermi2var.ps.512"
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            return builder.call(function, [args[0], indices, args[1]])
        is_low = builder.icmp_signed("<", indices, ir.Constant(indices.type, low.lanes))
        return builder.select(is_low, *(_permuted(builder, one, indices) for one in args[:2]))

    return low(low, high, places), generate


@intrinsic
def gather(typing: Any, array: Any, index: Any, places: Any) -> Any:
    """Return the entries of ``array`` at whole ``places`` after the flat ``index``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _address(context, builder, signature, args, args[2].type.element)
        wanted = builder.fptosi(args[2], ir.VectorType(_INT32, places.lanes))
        result = ir.Constant(args[2].type, ir.Undefined)
        for lane in map(_INT32, range(places.lanes)):
            value = builder.load(builder.gep(first, [builder.extract_element(wanted, lane)]))
            result = builder.insert_element(result, value, lane)
        return result

    return places(array, index, places), generate


def _unary(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, vector: Any) -> Any:
        return vector(vector), lambda _, builder, __, args: _call_llvm(builder, name, args)

    return apply


absolute, square_root, logarithm = _unary("fabs"), _unary("sqrt"), _unary("log")
floor = _unary("floor")


def _define_arithmetic(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda _, builder, __, args: getattr(builder, instruction)(*args)

    @overload(symbol, strict=False)
    def for_vectors(left: Any, right: Any) -> Any:
        if isinstance(left, Vector) and left == right:
            return lambda left, right: apply(left, right)
        return None


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")
