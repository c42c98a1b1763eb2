"""SIMD vectors for Numba kernels.

These are LLVM's generic vectors, which it splits to fit whatever registers the CPU has, so no
instruction set is assumed. Offsets count elements of a contiguous array and are not checked.
"""

import math
import operator
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ._jit import STRIP_LINES

HEIGHT = 8  # matrix rows handled together
LINE_BYTES = 64  # one cache line holds one neuron of each sequence in a group
STRIP_BYTES = STRIP_LINES * LINE_BYTES  # neighbouring neurons of one sequence

_INT32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _line(array: Any) -> Vector:
    return Vector(array.dtype, 8 * LINE_BYTES // array.dtype.bitwidth)


def _strip(array: Any) -> Vector:
    return Vector(array.dtype, 8 * STRIP_BYTES // array.dtype.bitwidth)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _read(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=1)


def _write(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=1)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(picks))(picks))


def _loader(result: Callable[[Any], Any]) -> Any:
    def load(typing: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            return _read(builder, _address(context, builder, array, *values), kind)

        return result(array)(array, types.intp), generate

    return intrinsic(load)


load_item = _loader(lambda array: array.dtype)  # array[offset], without the negative-index test
load_rows = _loader(lambda array: Vector(array.dtype, HEIGHT))
load_line = _loader(_line)
load_strip = _loader(_strip)


def _counter(vector: Callable[[Any], Vector]) -> Any:
    def count(typing: Any, array: Any) -> Any:
        width = vector(array).width
        return types.intp(array), lambda context, *_: context.get_constant(types.intp, width)

    return intrinsic(count)


# Elements of an array in a line and in a strip, as compile-time constants.
line_width, strip_width = _counter(_line), _counter(_strip)


@intrinsic
def zero_line(typing: Any, array: Any) -> Any:
    line = _line(array)
    return line(array), lambda context, *_: context.get_value_type(line)(None)


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, half = values[0], vector.width // 2
        while half:
            low, high = list(range(half)), list(range(half, 2 * half))
            total = builder.fadd(*(_shuffle(builder, total, total, at) for at in (low, high)))
            half //= 2
        return builder.extract_element(total, _INT32(0))

    return vector.dtype(vector), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _write(builder, _address(context, builder, array, *values[:2]), values[2])

    return types.void(array, types.intp, value), generate


def _first_lanes(builder: Any, width: int, count: Any) -> Any:
    """A mask of the lanes below `count`."""
    kind = ir.VectorType(_INT32, width)
    limit = builder.insert_element(kind(ir.Undefined), builder.trunc(count, _INT32), _INT32(0))
    limit = _shuffle(builder, limit, limit, [0] * width)
    return builder.icmp_signed("<", kind(list(range(width))), limit)


def _masked(builder: Any, action: str, line: Any, result: Any, *operands: Any) -> Any:
    bits = 64 if isinstance(line.element, ir.DoubleType) else 32
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    name = f"llvm.masked.{action}.v{line.count}f{bits}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


@intrinsic
def load_some(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """A line of at most `count` items, and then zeros. It reads no memory past them."""
    line = _line(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(line)
        address = builder.bitcast(_address(context, builder, array, *values[:2]), kind.as_pointer())
        result, count = cgutils.alloca_once(builder, kind), values[2]
        whole = builder.icmp_signed(">=", count, count.type(line.width))
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                builder.store(_read(builder, address, kind), result)
            with otherwise:
                operands = address, _INT32(1), _first_lanes(builder, line.width, count), kind(None)
                builder.store(_masked(builder, "load", kind, kind, *operands), result)
        return builder.load(result)

    return line(array, types.intp, types.intp), generate


@intrinsic
def store_some(typing: Any, array: Any, offset: Any, value: Any, count: Any) -> Any:
    """Store at most the first `count` lanes. Masked stores are slow, so whole lines avoid them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        line, count, kind = values[2], values[3], values[2].type
        address = builder.bitcast(_address(context, builder, array, *values[:2]), kind.as_pointer())
        whole = builder.icmp_signed(">=", count, count.type(kind.count))
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                _write(builder, address, line)
            with otherwise:
                operands = line, address, _INT32(1), _first_lanes(builder, kind.count, count)
                _masked(builder, "store", kind, ir.VoidType(), *operands)

    return types.void(array, types.intp, value, types.intp), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line ahead of its use. Any address will do."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # to read, soon, data

    return types.void(array, types.intp), generate


def _indexed(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Addresses of array[index[offset + k]] for k below HEIGHT."""
    first = _address(context, builder, signature.args[1], values[1], values[2])
    # Loads are the bottleneck, so indices are read a word at a time and taken apart.
    bits, word = signature.args[1].dtype.bitwidth, ir.IntType(64)
    shifts = range(0, 64, bits) if sys.byteorder == "little" else range(64 - bits, -1, -bits)
    addresses = []
    for k in range(0, HEIGHT, len(shifts)):
        packed = _read(builder, builder.gep(first, [_INT32(k)]), word)
        for shift in shifts:
            pick = builder.and_(builder.lshr(packed, word(shift)), word(2**bits - 1))
            addresses.append(_address(context, builder, signature.args[0], values[0], pick))
    return addresses


@intrinsic
def gather(typing: Any, array: Any, index: Any, offset: Any) -> Any:
    """array[index[offset : offset + HEIGHT]], by plain loads: they beat gather instructions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = context.get_value_type(signature.return_type)(ir.Undefined)
        for k, address in enumerate(_indexed(context, builder, signature, values)):
            result = builder.insert_element(result, builder.load(address), _INT32(k))
        return result

    return Vector(array.dtype, HEIGHT)(array, index, types.intp), generate


@intrinsic
def scatter(typing: Any, array: Any, index: Any, offset: Any, value: Any) -> Any:
    """array[index[offset : offset + HEIGHT]] = value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for k, address in enumerate(_indexed(context, builder, signature, values)):
            builder.store(builder.extract_element(values[3], _INT32(k)), address)

    return types.void(array, index, types.intp, value), generate


@intrinsic
def transpose(
    typing: Any, source: Any, start: Any, source_step: Any, target: Any, offset: Any, step: Any
) -> Any:
    """Transpose a square of lines, `source_step` apart, into lines `step` apart in `target`."""
    line = _line(source)
    width, half = line.width, line.width // 2

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def addresses(kind: Any, array: Any, first: Any, gap: Any) -> list[Any]:
            base = _address(context, builder, kind, array, first)
            return [builder.gep(base, [builder.mul(gap, gap.type(k))]) for k in range(width)]

        kind = context.get_value_type(line)
        lines = [_read(builder, address, kind) for address in addresses(source, *values[:3])]
        # Interleaving the two halves log2(width) times is a transposition.
        weave = [k // 2 + width * (k % 2) for k in range(2 * width)]
        for _ in range(width.bit_length() - 1):
            lines = [
                _shuffle(builder, lines[k], lines[k + half], picks)
                for k in range(half)
                for picks in (weave[:width], weave[width:])
            ]
        for address, value in zip(addresses(target, *values[3:]), lines, strict=True):
            _write(builder, address, value)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


def _elementwise(emit: Callable[..., Any], *operands: Any) -> Any:
    """The typing and code of `emit` on vectors. Scalar operands are repeated to fit."""
    vector = next(kind for kind in operands if isinstance(kind, Vector))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def widened(value: Any, kind: Any) -> Any:
            if isinstance(kind, Vector):
                return value
            blank = context.get_value_type(vector)(ir.Undefined)
            scalar = context.cast(builder, value, kind, vector.dtype)
            first = builder.insert_element(blank, scalar, _INT32(0))
            return _shuffle(builder, first, blank, [0] * vector.width)

        return emit(builder, *map(widened, values, operands))

    return vector(*operands), generate


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a, b: _elementwise(emit, a, b))


def _define_operator(symbol: Any, emit: Callable[..., Any]) -> None:
    # Not by `overload`, which would compile a function for each pair of types and each constant.
    @type_callable(symbol)
    def result_type(context: Any) -> Any:
        return lambda a, b: next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _elementwise(emit, *signature.args)[1](context, builder, signature, values)

    for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(symbol, *operands)(generate)


def _emit_minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", b, a), b, a)  # NaN in `a` stays


def _emit_maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


def _call(builder: Any, function: str, *operands: Any) -> Any:
    """One of LLVM's own functions, on vectors of one type."""
    vector = operands[0].type
    bits = 64 if isinstance(vector.element, ir.DoubleType) else 32
    kind = ir.FunctionType(vector, [vector] * len(operands))
    name = f"llvm.{function}.v{vector.count}f{bits}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def _emit_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, "fmuladd", a, b, c)


def _emit_root(builder: Any, a: Any) -> Any:
    return _call(builder, "sqrt", a)


def _emit_logistic(builder: Any, z: Any) -> Any:
    """1 / (1 + exp(z)), with exp(z) = 2^k exp(f) and a series in the small remainder f."""
    double = isinstance(z.type.element, ir.DoubleType)
    bits, mantissa, bias, degree, limit = (
        (64, 52, 1023, 12, 600) if double else (32, 23, 127, 7, 60)
    )
    integers = ir.VectorType(ir.IntType(bits), z.type.count)

    def constant(value: float) -> Any:
        return z.type([float(value)] * z.type.count)

    # The limit keeps rates, and their products with weights, clear of slow subnormal numbers.
    z = _emit_maximum(builder, _emit_minimum(builder, z, constant(limit)), constant(-limit))
    # Adding this rounds to an integer and leaves k + bias in the lowest bits.
    shifter = constant(1.5 * 2**mantissa + bias)
    shifted = _emit_fma(builder, z, constant(1 / math.log(2)), shifter)
    k = builder.fsub(shifted, shifter)
    # log 2 in two parts; the first is short enough for its product with k to be exact.
    f = _emit_fma(builder, k, constant(-0.693359375), z)
    f = _emit_fma(builder, k, constant(2.1219444005469058e-4), f)
    series = constant(1 / math.factorial(degree))
    for power in reversed(range(degree)):
        series = _emit_fma(builder, series, f, constant(1 / math.factorial(power)))
    exponent = builder.shl(builder.bitcast(shifted, integers), integers([mantissa] * z.type.count))
    total = _emit_fma(builder, series, builder.bitcast(exponent, z.type), constant(1))
    return builder.fdiv(constant(1), total)


_define_operator(operator.add, lambda builder, a, b: builder.fadd(a, b))
_define_operator(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_define_operator(operator.mul, lambda builder, a, b: builder.fmul(a, b))
minimum = _binary(_emit_minimum)
maximum = _binary(_emit_maximum)
fma = intrinsic(lambda typing, a, b, c: _elementwise(_emit_fma, a, b, c))  # a * b + c
sigmoid_of_negative = intrinsic(lambda typing, z: _elementwise(_emit_logistic, z))
root = intrinsic(lambda typing, a: _elementwise(_emit_root, a))
