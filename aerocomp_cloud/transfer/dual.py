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

from aerocomp_cloud.common.jit import helper
from aerocomp_cloud.common.simd import FLAGS, LANES, Dual, Vector, define, in_first_lane, instruction, spread

Number: TypeAlias = Any
Numbers: TypeAlias = Any
WIDTH = 32
DERIVATIVES = WIDTH - 1
_FIRST = ir.IntType(32)(0)
_DUAL = Dual(types.float32, WIDTH)


def _multiply(builder: Any, left: Any, right: Any, left_dual: bool, right_dual: bool) -> ir.Value:
    if not left_dual:
        left, right = right, left
    product = builder.fmul(left, spread(builder, right), flags=FLAGS)
    if left_dual and right_dual:
        slopes = builder.insert_element(right, ir.FloatType()(0), _FIRST)
        other = builder.fmul(spread(builder, left), slopes, flags=FLAGS)
        return builder.fadd(product, other, flags=FLAGS)
    return product


define((operator.add, operator.iadd), Dual, lambda builder, a, b, *_: builder.fadd(a, b, flags=FLAGS))
define((operator.sub, operator.isub), Dual, lambda builder, a, b, *_: builder.fsub(a, b, flags=FLAGS))
define((operator.mul, operator.imul), Dual, _multiply)


@instruction(lambda: _DUAL)
def dual_zero(*_: Any) -> Any:
    return ir.Constant(_DUAL.llvm, None)


@instruction(lambda number: types.float64)
def value(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """A number's value, as float64."""
    if signature.args[0] != _DUAL:
        return args[0]
    return builder.fpext(builder.extract_element(args[0], _FIRST), ir.DoubleType())


@instruction(lambda number, new: number)
def with_value(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """A number with the same derivatives and another value."""
    number, new = signature.args
    if number != _DUAL:
        return context.cast(builder, args[1], new, number)
    return builder.insert_element(args[0], context.cast(builder, args[1], new, types.float32), _FIRST)


@instruction(lambda like, new: like)
def constant(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """A number of the same kind as ``like`` that depends on nothing."""
    like, new = signature.args
    if like != _DUAL:
        return context.cast(builder, args[1], new, like)
    return in_first_lane(context, builder, args[1], new, _DUAL)


@instruction(lambda dual, lane: _DUAL)
def unknown(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The dual with a derivative of 1 in a lane other than 0."""
    return builder.insert_element(args[0], ir.FloatType()(1), args[1])


@instruction(lambda dual: Vector(types.float32, WIDTH))
def derivatives(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """All of them as a plain vector, which ends with a zero."""
    shifted = ir.Constant(ir.VectorType(_FIRST.type, WIDTH), list(range(1, WIDTH + 1)))
    return builder.shuffle_vector(args[0], ir.Constant(_DUAL.llvm, None), shifted)


@instruction(lambda dual, lane: types.float32)
def derivative(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_element(*args)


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


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any], strides: list[Any]) -> Any:
    """IR for an array over memory that it does not own."""
    array, size = context.make_array(kind)(context, builder), strides[-1]
    first = builder.bitcast(data, context.get_data_type(kind.dtype).as_pointer())
    context.populate_array(array, data=first, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


@instruction(lambda buffer, start, like, shape: types.Array(like, len(shape), "C"))
def laid_over(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """An array of numbers of the same kind as ``like``, inside ``buffer`` from its element ``start`` on."""
    (buffer, _, like, _), lengths = signature.args, cgutils.unpack_tuple(builder, args[3])
    data = builder.gep(context.make_array(buffer)(context, builder, args[0]).data, [args[1]])
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(like)))]
    for length in reversed(lengths[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    return _array(context, builder, signature.return_type, data, lengths, strides)


@instruction(lambda like: types.intp)
def per_vector(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """How many numbers of this kind make one element of `in_vectors`."""
    return context.get_constant(types.intp, 1 if signature.args[0] == _DUAL else LANES)


@instruction(lambda matrix: matrix if matrix.dtype == _DUAL else matrix.copy(Vector(matrix.dtype, LANES)))
def in_vectors(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """A matrix with its rows cut into vectors, for what is linear in them. A dual is a vector already."""
    given = context.make_array(signature.args[0])(context, builder, args[0])
    rows, columns = cgutils.unpack_tuple(builder, given.shape)
    row, step = cgutils.unpack_tuple(builder, given.strides)
    count = step.type(1 if signature.args[0].dtype == _DUAL else LANES)
    shape, strides = [rows, builder.udiv(columns, count)], [row, builder.mul(step, count)]
    return _array(context, builder, signature.return_type, given.data, shape, strides)
