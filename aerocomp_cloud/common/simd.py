"""Vector registers as numba values, for loops too short for the compiler to vectorise.

LLVM splits or joins these vectors to suit the processor, so they run anywhere.
"""

import operator
from collections.abc import Callable
from math import factorial, log
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from aerocomp_cloud.common.jit import helper

FLAGS = ("contract", "nsz")
_INT = ir.IntType(32)


class Vector(types.Type):
    """``width`` floats that are added and multiplied lane by lane."""

    def __init__(self, scalar: types.Float, width: int) -> None:
        self.scalar, self.width = scalar, width
        super().__init__(f"{type(self).__name__}({scalar} x {width})")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.FloatType() if self.scalar == types.float32 else ir.DoubleType(), self.width)


class Dual(Vector):
    """Lane 0 holds a value, and the others its derivatives: see `transfer.dual`."""


@register_model(Vector)
@register_model(Dual)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


LANES = 8
_ALIGNMENT = 128  # bytes


def aligned(*shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Zeros whose vectors straddle no cache lines."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = np.zeros(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def realigned(array: NDArray[Any]) -> NDArray[np.float32]:
    """A copy in single precision that is `aligned`."""
    copy = aligned(*array.shape)
    copy[...] = array
    return copy


def instruction(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Let kernels call a function that emits IR. They pass the arguments of ``result``, which types it."""

    def register(generate: Callable[..., Any]) -> Any:
        type_callable(generate)(lambda _: result)
        return lower_builtin(generate, types.VarArg(types.Any))(generate)

    return register


def spread(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """IR that copies the first lane to all."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, vector.type.count), None))


def in_first_lane(context: Any, builder: ir.IRBuilder, scalar: ir.Value, kind: Any, to: Vector) -> ir.Value:
    """IR for a vector of zeros that starts with a number."""
    converted = context.cast(builder, scalar, kind, to.scalar)
    return builder.insert_element(ir.Constant(to.llvm, None), converted, _INT(0))


def _address(context: Any, builder: Any, signature: Any, args: Any, width: int, checked: bool = True) -> Any:
    """Of ``array[index]``. Under ``NUMBA_BOUNDSCHECK``, so many elements must lie within the last axis."""
    array, index = signature.args[:2]
    places = [
        context.cast(builder, place, kind, types.intp)
        for place, kind in zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True)
    ]
    view = context.make_array(array)(context, builder, args[0])
    if checked and context.enable_boundscheck:
        lengths = cgutils.unpack_tuple(builder, view.shape)
        last = builder.add(places[-1], context.get_constant(types.intp, width - 1))
        for place, length in [*zip(places, lengths, strict=True), (last, lengths[-1])]:
            cgutils.do_boundscheck(context, builder, place, length)
    return cgutils.get_item_pointer(context, builder, array, view, places)


@instruction(lambda array, index: Vector(array.dtype, LANES))
def load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The eight elements that start at ``array[index]``; ``index`` is a tuple."""
    address = _address(context, builder, signature, args, LANES)
    return builder.load(builder.bitcast(address, signature.return_type.llvm.as_pointer()), align=1)


@instruction(lambda array, index, vector: types.void)
def store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The reverse of `load`, rounding to the array's precision."""
    array, _, vector = signature.args
    stored = Vector(array.dtype, vector.width)
    resize = builder.fptrunc if stored.scalar == types.float32 else builder.fpext
    data = args[2] if stored.scalar == vector.scalar else resize(args[2], stored.llvm)
    address = _address(context, builder, signature, args, vector.width)
    builder.store(data, builder.bitcast(address, stored.llvm.as_pointer()), align=1)


@instruction(lambda array, index: array.dtype)
def element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``array[index]``, without the care for negative indices that slows a hot loop."""
    return builder.load(_address(context, builder, signature, args, 1))


@instruction(lambda array, index: types.void)
def prefetch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Ask for the cache line of ``array[index]``, which may lie past the array's end."""
    address = _address(context, builder, signature, args, 1, checked=False)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), _INT(0), _INT(2), _INT(1)])


@instruction(lambda array: Vector(array.dtype, LANES))
def zeros(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """A vector of zeros, of the array's precision."""
    return ir.Constant(signature.return_type.llvm, None)


@instruction(lambda vector: vector.scalar)
def total(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The sum of the lanes."""
    summed = args[0]
    while (half := summed.type.count // 2) > 0:
        masks = [ir.Constant(ir.VectorType(_INT, half), list(range(at, at + half))) for at in (0, half)]
        summed = builder.fadd(*(builder.shuffle_vector(summed, summed, mask) for mask in masks))
    return builder.extract_element(summed, _INT(0))


@instruction(lambda vector: vector)
def inverse_root(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of each lane, in single precision."""
    vector = args[0].type
    kind = ir.FunctionType(vector, [vector])
    root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{vector.count}f32")
    return builder.fdiv(ir.Constant(vector, [1.0] * vector.count), builder.call(root, args))


@instruction(lambda vector: vector)
def exponentials(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of each lane, in single precision: 2^n times a Taylor series in the rest."""
    x, floats, integers = args[0], args[0].type, ir.VectorType(_INT, args[0].type.count)

    def every(number: float, kind: Any = floats) -> ir.Value:
        return ir.Constant(kind, [number] * kind.count)

    for beyond, limit in (("<", every(-80.0)), (">", every(80.0))):
        x = builder.select(builder.fcmp_ordered(beyond, x, limit), limit, x)
    biased = builder.fptosi(builder.fadd(builder.fmul(x, every(1 / log(2))), every(127.5)), integers)
    whole = builder.sitofp(builder.sub(biased, every(127, integers)), floats)
    rest, series = builder.fsub(x, builder.fmul(whole, every(log(2)), flags=FLAGS), flags=FLAGS), every(0.0)
    for power in range(6, -1, -1):
        series = builder.fmul(series, rest, flags=FLAGS)
        series = builder.fadd(series, every(1 / factorial(power)), flags=FLAGS)
    return builder.fmul(series, builder.bitcast(builder.shl(biased, every(23, integers)), floats))


def define(operations: tuple[Any, ...], kind: type, emit: Callable[..., ir.Value]) -> None:
    """Overload binary operators for a ``kind`` of vector, and for that kind with a plain number."""

    def result(left: Any, right: Any) -> Any:
        vector, other = (left, right) if type(left) is kind else (right, left)
        suits = other == vector or isinstance(other, types.Number)
        return vector if type(vector) is kind and suits else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = [type(side) is kind for side in signature.args]
        operands = [
            arg if is_vector else in_first_lane(context, builder, arg, side, signature.return_type)
            for arg, side, is_vector in zip(args, signature.args, whole, strict=True)
        ]
        return emit(builder, *operands, *whole)

    for operation in operations:
        type_callable(operation)(lambda _: result)
        for sides in (kind, kind), (kind, types.Number), (types.Number, kind):
            lower_builtin(operation, *sides)(generate)


def _lane_by_lane(instruction: str) -> Callable[..., ir.Value]:
    def emit(builder: Any, left: Any, right: Any, left_whole: bool, right_whole: bool) -> ir.Value:
        left = left if left_whole else spread(builder, left)
        right = right if right_whole else spread(builder, right)
        return getattr(builder, instruction)(left, right, flags=FLAGS)

    return emit


define((operator.add, operator.iadd), Vector, _lane_by_lane("fadd"))
define((operator.sub, operator.isub), Vector, _lane_by_lane("fsub"))
define((operator.mul, operator.imul), Vector, _lane_by_lane("fmul"))


@helper
def panel_product(left: Any, top: int, right: Any, at: int, count: int) -> Any:
    """Four rows from ``top`` of left' right, each as two vectors from column ``at``, over ``count`` terms."""
    a = b = c = d = e = f = g = h = zeros(right)
    for row in range(count):
        low, high = load(right, (row, at)), load(right, (row, at + LANES))
        w, x = element(left, (row, top)), element(left, (row, top + 1))
        y, z = element(left, (row, top + 2)), element(left, (row, top + 3))
        a, b, c, d = a + low * w, b + high * w, c + low * x, d + high * x
        e, f, g, h = e + low * y, f + high * y, g + low * z, h + high * z
    return (a, b), (c, d), (e, f), (g, h)
