"""Vector types for Numba: one value for each of several steps, worked on in one instruction.

LLVM fits them to whatever vector unit the machine has. Plain loops over the lanes would leave that
to its vectoriser, which gives up on arrays that may overlap.

An array of shape (n, LANES) holds real values, and one of shape (n, 2, LANES) phasors.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from cosim.model.arrays import Floats

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.ArrayType(_VECTOR, 2)
_FUSED = ("contract",)

# Without Numba's memory manager, which would count references to every array at every call.
_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
compiled: Callable[..., Any] = njit(**_OPTIONS)
inlined: Callable[..., Any] = njit(forceinline=True, **_OPTIONS)  # a call copies every argument


def zeros(*shape: int) -> Floats:
    """With a last axis of lanes, each set of which starts a cache line."""
    size = int(np.prod(shape)) * LANES
    spare = np.zeros(size + 8)
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + size].reshape(*shape, LANES)


class _Lanes(types.Type):
    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__("complex_lanes" if is_complex else "real_lanes")


_REALS, _PHASORS = _Lanes(False), _Lanes(True)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _PAIR if kind.is_complex else _VECTOR)


Parts = list[Any]  # the real part, and the imaginary part if there is one


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> Parts:
    """A plain number stands for itself in every lane."""
    is_pair = kind == _PHASORS or isinstance(kind, types.Complex)
    parts = [builder.extract_value(value, k) for k in (0, 1)] if is_pair else [value]
    if isinstance(kind, _Lanes):
        return parts
    parts = parts if is_pair else [context.cast(builder, value, kind, types.float64)]
    blank, first = ir.Constant(_VECTOR, None), ir.IntType(32)(0)
    everywhere = ir.Constant(ir.VectorType(first.type, LANES), None)
    firsts = (builder.insert_element(blank, part, first) for part in parts)
    return [builder.shuffle_vector(part, blank, everywhere) for part in firsts]


def _whole(builder: Any, parts: Parts) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


def _define(function: Any, count: int, emit: Callable[..., Parts], result: Any = None) -> Any:
    """Without a `result` type, it is complex if any argument is."""

    def result_of(*kinds: Any) -> Any:
        if not all(isinstance(kind, _Lanes | types.Number) for kind in kinds):
            return None
        if function.__module__ == "_operator" and not any(isinstance(k, _Lanes) for k in kinds):
            return None
        is_complex = any(k == _PHASORS or isinstance(k, types.Complex) for k in kinds)
        return result or (_PHASORS if is_complex else _REALS)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return _whole(builder, emit(builder, *(_parts(context, builder, *pair) for pair in pairs)))

    typers = {
        1: lambda a: result_of(a),
        2: lambda a, b: result_of(a, b),
        4: lambda a, b, c, d: result_of(a, b, c, d),
    }
    type_callable(function)(lambda _: typers[count])
    if function.__module__ != "_operator":
        lower_builtin(function, *[types.Any] * count)(lower)
        return function
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(function, *kinds)(lower)
    return function


def _named(count: int, emit: Callable[..., Parts], result: Any = None) -> Any:
    """A function that exists in compiled code only."""
    return _define(lambda *_: NotImplemented, count, emit, result)


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    both = [builder.fadd(x, y, flags=_FUSED) for x, y in zip(a, b, strict=False)]
    return both + a[len(b) :] + b[len(a) :]


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return _add(builder, a, [builder.fneg(part) for part in b])


def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return _add(builder, terms[:2], [builder.fneg(terms[3]), terms[2]])


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    (divisor,) = b
    return [builder.fdiv(part, divisor) for part in a]


def _squared(builder: Any, a: Parts) -> Parts:
    return _add(builder, *(_multiply(builder, [part], [part]) for part in a))


def _root(builder: Any, a: Parts) -> Parts:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
    return [builder.call(root, a)]


def _if_above(builder: Any, a: Parts, b: Parts, then: Parts, otherwise: Parts) -> Parts:
    is_above = builder.fcmp_ordered(">", *a, *b)
    return [builder.select(is_above, *pair) for pair in zip(then, otherwise, strict=True)]


for _plain, _in_place, _emit in (
    (operator.add, operator.iadd, _add),
    (operator.sub, operator.isub, _subtract),
    (operator.mul, operator.imul, _multiply),
    (operator.truediv, operator.itruediv, _divide),
):
    _define(_plain, 2, _emit)
    _define(_in_place, 2, _emit)

everywhere = _named(1, lambda _, a: a)
real = _named(1, lambda _, a: a[:1], _REALS)
imag = _named(1, lambda _, a: a[1:], _REALS)
phasor = _named(2, lambda _, a, b: a + b, _PHASORS)
conj = _named(1, lambda builder, a: [a[0], builder.fneg(a[1])])
squared = _named(1, _squared, _REALS)  # the magnitude of a phasor
root = _named(1, _root)
if_above = _named(4, _if_above)  # (a, b, then, otherwise), which is `otherwise` for a NaN
larger = _named(2, lambda builder, a, b: _if_above(builder, a, b, a, b))
smaller = _named(2, lambda builder, a, b: _if_above(builder, a, b, b, a))


def _pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    kind, count = signature.args[0], signature.args[0].ndim - 1
    data = context.make_array(kind)(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.mul(row, row.type(count * LANES))
    starts = (builder.gep(data, [builder.add(first, row.type(k * LANES))]) for k in range(count))
    return [builder.bitcast(start, _VECTOR.as_pointer()) for start in starts]


@intrinsic
def get(_: Any, array: Any, row: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, signature, values)
        return _whole(builder, [builder.load(pointer, align=8) for pointer in pointers])

    return (_PHASORS if array.ndim == 3 else _REALS)(array, row), lower


@intrinsic
def put(_: Any, array: Any, row: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        parts = _parts(context, builder, signature.args[2], values[2])
        pointers = _pointers(context, builder, signature, values)
        for part, pointer in zip(parts, pointers, strict=True):
            builder.store(part, pointer, align=8)

    return types.none(array, row, value), lower


@intrinsic
def in_lane(_: Any, values: Any, lane: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(values, lane), lower
