"""Dual numbers: a value and its 31 derivatives in one vector, so that arithmetic applies the chain rule.

The solver is written once, for a ``Number``. Compiled for duals it gives radiances with exact Jacobians
from a single solution; compiled for float64 it gives radiances alone.
"""

import operator
from math import exp
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_model

from aerocomp_cloud.common.jit import helper
from aerocomp_cloud.common.simd import FLAGS, LANES, Vector, VectorModel, define, in_first_lane, spread

Number: TypeAlias = Any
Numbers: TypeAlias = Any
WIDTH = 32
DERIVATIVES = WIDTH - 1
_FIRST = ir.IntType(32)(0)


class Dual(Vector):
    """Lane 0 holds the value."""


register_model(Dual)(VectorModel)
_DUAL = Dual(types.float32, WIDTH)


def _derivatives(builder: Any, dual: Any) -> ir.Value:
    return builder.insert_element(dual, ir.FloatType()(0), _FIRST)


def _multiply(builder: Any, left: Any, right: Any, left_dual: bool, right_dual: bool) -> ir.Value:
    if not left_dual:
        left, right = right, left
    product = builder.fmul(left, spread(builder, right), flags=FLAGS)
    if left_dual and right_dual:
        other = builder.fmul(spread(builder, left), _derivatives(builder, right), flags=FLAGS)
        return builder.fadd(product, other, flags=FLAGS)
    return product


define((operator.add, operator.iadd), Dual, lambda builder, a, b, *_: builder.fadd(a, b, flags=FLAGS))
define((operator.sub, operator.isub), Dual, lambda builder, a, b, *_: builder.fsub(a, b, flags=FLAGS))
define((operator.mul, operator.imul), Dual, _multiply)


@intrinsic
def dual_zero(_: Any) -> Any:
    return _DUAL(), lambda *_: ir.Constant(_DUAL.llvm, None)


@intrinsic
def value(_: Any, number: Any) -> Any:
    """A number's value, as float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if number != _DUAL:
            return args[0]
        return builder.fpext(builder.extract_element(args[0], _FIRST), ir.DoubleType())

    return types.float64(number), generate


@intrinsic
def with_value(_: Any, number: Any, new: Any) -> Any:
    """A number with the same derivatives and another value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if number != _DUAL:
            return context.cast(builder, args[1], new, number)
        return builder.insert_element(args[0], context.cast(builder, args[1], new, types.float32), _FIRST)

    return number(number, new), generate


@intrinsic
def constant(_: Any, like: Any, new: Any) -> Any:
    """A number of the same kind as ``like`` that depends on nothing."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if like != _DUAL:
            return context.cast(builder, args[1], new, like)
        return in_first_lane(context, builder, args[1], new, _DUAL)

    return like(like, new), generate


@intrinsic
def unknown(_: Any, number: Any, lane: Any) -> Any:
    """The number with a derivative of 1 in a lane other than 0."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(args[0], ir.FloatType()(1), args[1]) if number == _DUAL else args[0]

    return number(number, lane), generate


@intrinsic
def derivatives(_: Any, dual: Any) -> Any:
    """All of them as a plain vector, which ends with a zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shifted = ir.Constant(ir.VectorType(_FIRST.type, WIDTH), list(range(1, WIDTH + 1)))
        return builder.shuffle_vector(args[0], ir.Constant(_DUAL.llvm, None), shifted)

    return Vector(types.float32, WIDTH)(dual), generate


@intrinsic
def derivative(_: Any, dual: Any, lane: Any) -> Any:
    return types.float32(dual, lane), lambda _, builder, __, args: builder.extract_element(*args)


@helper
def chain(argument: Number, result: float, slope: float) -> Number:
    """f(argument), given f and its slope at the argument's value."""
    return with_value(argument * slope, result)


@helper
def reciprocal(number: Number) -> Number:
    inverse = 1.0 / value(number)
    return chain(number, inverse, -inverse * inverse)


@helper
def exponential(number: Number) -> Number:
    result = exp(value(number))
    return chain(number, result, result)


@intrinsic
def laid_over(_: Any, buffer: Any, start: Any, like: Any, shape: Any) -> Any:
    """An array of numbers of the same kind as ``like``, inside ``buffer`` from its element ``start`` on."""
    result = types.Array(like, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(buffer)(context, builder, args[0]).data
        lengths, element = cgutils.unpack_tuple(builder, args[3]), context.get_data_type(like)
        size = context.get_constant(types.intp, context.get_abi_sizeof(element))
        strides = [size]
        for length in reversed(lengths[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(result)(context, builder)
        first = builder.bitcast(builder.gep(data, [args[1]]), element.as_pointer())
        context.populate_array(array, data=first, shape=lengths, strides=strides, itemsize=size, meminfo=None)
        return array._getvalue()

    return result(buffer, types.intp, like, types.UniTuple(types.intp, len(shape))), generate


@intrinsic
def per_vector(_: Any, like: Any) -> Any:
    """How many numbers of this kind make one element of `in_vectors`."""
    return types.intp(like), lambda context, *_: context.get_constant(
        types.intp, 1 if like == _DUAL else LANES
    )


@intrinsic
def in_vectors(_: Any, matrix: Any) -> Any:
    """A matrix with its rows cut into vectors, for what is linear in them. A dual is a vector already."""
    count = 1 if matrix.dtype == _DUAL else LANES
    result = matrix if count == 1 else matrix.copy(dtype=Vector(matrix.dtype, LANES))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given, array = (
            context.make_array(matrix)(context, builder, args[0]),
            context.make_array(result)(context, builder),
        )
        (rows, columns), (row, step) = (
            cgutils.unpack_tuple(builder, one) for one in (given.shape, given.strides)
        )
        size = builder.mul(step, step.type(count))
        first = builder.bitcast(given.data, context.get_data_type(result.dtype).as_pointer())
        shape = [rows, builder.udiv(columns, columns.type(count))]
        context.populate_array(
            array, data=first, shape=shape, strides=[row, size], itemsize=size, meminfo=None
        )
        return array._getvalue()

    return result(matrix), generate
