"""How kernels are compiled, exp and log that vectorise, and explicit vectors."""

import math
from collections.abc import Callable
from functools import cached_property
from pkgutil import resolve_name
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic, models, register_model

from bilby_nullstream._kernel_cache import keep_on_disk
from bilby_nullstream._typing import Array

# Reordering lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "_nrt": True,
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if there is anywhere to write."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    keep_on_disk(dispatcher, function)
    return dispatcher


class SameTypes:
    """A kernel that is always given the types of its first call, which it then takes on trust."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._entry = dispatcher, None

    def __call__(self, *arguments: Any) -> Any:
        entry = self._entry or self._dispatcher.compile(tuple(map(numba.typeof, arguments)))
        self._entry = entry
        return entry(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        """By name, since numba would pickle the kernel's code, and compile that afresh."""
        function = self._dispatcher.py_func
        return _same_types, (f"{function.__module__}:{function.__name__}",)


def _same_types(name: str) -> SameTypes:
    return SameTypes(resolve_name(name))


class _Helper(CPUDispatcher):
    """An entry for Python takes time to compile, so it is made apart, and only if it is used."""

    @cached_property
    def _whole(self) -> Callable[..., Any]:
        return numba.njit(**_OPTIONS)(self.py_func)

    def __call__(self, *arguments: Any) -> Any:
        return self._whole(*arguments)


def helper(function: Callable[..., Any], inlined: bool = False) -> Callable[..., Any]:
    """Compile as part of the kernels that call it. It can neither make an array nor return one.

    So it need not count the references to those that it is given, which takes an atomic
    instruction for each, and can cost more than its arithmetic.
    """
    options = {"nopython": True, "forceinline": inlined, "no_cpython_wrapper": True, "_nrt": False}
    return _Helper(function, targetoptions=_OPTIONS | options)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A :func:`helper` that is copied into each caller, so that its loop can vectorise."""
    return helper(function, inlined=True)


@intrinsic
def _assume(context: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.assume(arguments[0])
        return context.get_dummy_value()

    return types.none(types.boolean), generate


#: ``assume(condition)``: a promise to the compiler, which is not checked.
assume: Callable[..., None] = _assume


@inline
def dot(a: Array, b: Array) -> float:
    """For vectors too short to be worth a call to BLAS."""
    total = 0.0
    for k in range(np.uint64(len(a))):
        total += a[k] * b[k]
    return total


@intrinsic
def _shift_into_exponent(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = context.get_value_type(types.int64)
        bits = builder.shl(builder.bitcast(arguments[0], integer), integer(52))
        return builder.bitcast(bits, arguments[0].type)

    return types.float64(types.float64), generate


@inline
def fast_exp(x: float) -> float:
    """exp(x) to 1e-8, for x up to 700. Below −700 it gives exp(−700)."""
    x = max(x, -700.0)
    twos = np.floor(x * (1 / math.log(2)) + 0.5)
    r = x - twos * math.log(2)
    series = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040)))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * series)))
    return series * _shift_into_exponent(twos + (2.0**52 + 1023))  # type: ignore[call-arg]


@intrinsic
def _split(context: Any, value: Any) -> Any:
    """A positive number as a fraction from √½ to √2, and the power of two that it lacks."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer, double = context.get_value_type(types.int64), arguments[0].type
        bits = builder.bitcast(arguments[0], integer)
        twos = builder.ashr(builder.sub(bits, integer(0x3FE6A09E667F3BCD)), integer(52))
        fraction = builder.bitcast(builder.sub(bits, builder.shl(twos, integer(52))), double)
        exponent = builder.sitofp(builder.trunc(twos, ir.IntType(32)), double)
        return context.make_tuple(builder, signature.return_type, [fraction, exponent])

    return types.UniTuple(types.float64, 2)(types.float64), generate


@inline
def fast_log(x: float) -> float:
    """ln x to 1e-10, for a positive x that is neither tiny nor infinite."""
    fraction, twos = _split(x)  # type: ignore[call-arg, var-annotated]
    s = (fraction - 1) / (fraction + 1)
    t = s * s
    series = 1 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t * (1 / 9 + t * (1 / 11)))))
    return twos * math.log(2) + 2 * s * series


_LOG2_E, _DEEPEST = np.float32(1 / math.log(2)), np.float32(80)
_DECAY = tuple(np.float32(term) for term in (1.0, -0.69183, 0.23229, -0.04046))  # of 2^−x


@inline
def single_decay(x: float) -> float:
    """exp(−x) to 2e-4, in single precision, for an x that is not negative."""
    twos = (x if x < _DEEPEST else _DEEPEST) * _LOG2_E
    whole = np.floor(twos)
    r = twos - whole
    scale = np.int32((np.int32(127) - np.int32(whole)) << np.int32(23)).view(np.float32)
    return scale * (_DECAY[0] + r * (_DECAY[1] + r * (_DECAY[2] + r * _DECAY[3])))


class _QuadType(types.Type):
    """Four doubles in one vector register. The compiler vectorises only loops that are long."""

    def __init__(self) -> None:
        super().__init__(name="Quad")


_QUAD, _QUAD_IR = _QuadType(), ir.VectorType(ir.DoubleType(), 4)


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _QUAD_IR)


def _quad_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _QUAD_IR.as_pointer())


def _as_quad(builder: Any, value: Any) -> Any:
    if value.type == _QUAD_IR:
        return value
    quad = ir.Constant(_QUAD_IR, ir.Undefined)
    for index in range(4):
        quad = builder.insert_element(quad, value, ir.IntType(32)(index))
    return quad


@intrinsic
def _load(context: Any, array: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_quad_pointer(context, builder, signature, arguments), align=8)

    return (_QUAD(array, types.int64), generate) if array.layout == "C" else None


@intrinsic
def _store(context: Any, array: Any, start: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _quad_pointer(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.int64, _QUAD), generate) if array.layout == "C" else None


@intrinsic
def _multiply_add(context: Any, first: Any, second: Any, third: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c = (_as_quad(builder, value) for value in arguments)
        return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    kinds = [kind if kind == _QUAD else types.float64 for kind in (first, second, third)]
    return _QUAD(*kinds), generate


@intrinsic
def _lanes(context: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_element(arguments[0], ir.IntType(32)(k)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(types.float64, 4)(_QUAD), generate


#: ``load(array, start)``: four entries of a contiguous array, by flat index and unchecked.
load: Callable[..., Any] = _load
#: ``store(array, start, quad)``.
store: Callable[..., None] = _store
#: ``multiply_add(a, b, c)``: a b + c as a quad. Each is a quad or a number.
multiply_add: Callable[..., Any] = _multiply_add
#: ``lanes(quad)``: its four numbers.
lanes: Callable[..., tuple[float, float, float, float]] = _lanes
