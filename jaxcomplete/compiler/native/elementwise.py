"""Translates an elementwise JAX function into instructions on vectors."""

import math
import operator
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from llvmlite import ir

from jaxcomplete.compiler.native.jaxprs import evaluate
from jaxcomplete.compiler.native.llvm import Code

_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_OF_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_OF_INTEGERS = {"add": "add", "sub": "sub", "and": "and_", "or": "or_", "not": "not_"}
_OF_INTEGERS |= {"shift_right_arithmetic": "ashr"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt"}


def vector_type(dtype: np.dtype, width: int) -> Any:
    if dtype.kind == "f":
        return ir.VectorType(ir.DoubleType() if dtype.itemsize == 8 else ir.FloatType(), width)
    return ir.VectorType(ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize), width)


def intrinsic(code: Code, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    return code.external(f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}", kind, *vectors)


def translate(code: Code, function: Callable[..., Array], dtype: np.dtype, *vectors: Any) -> Any:
    """`function(*vectors)`, lane by lane, for vectors of one float dtype."""
    width = vectors[0].type.count

    def constant(value: np.ndarray) -> Any:
        return ir.Constant(vector_type(value.dtype, width), value.item())

    traced = _traced(function, dtype, len(vectors))
    return evaluate(traced, vectors, constant, partial(_instruction, code))[0]


@lru_cache(64)
def _traced(function: Callable[..., Array], dtype: np.dtype, count: int) -> Any:
    with jax.enable_x64(dtype == np.float64):
        return jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct((), dtype)] * count)


def _instruction(code: Code, equation: Any, *operands: Any) -> Any:
    name, dtype, first = equation.primitive.name, equation.invars[-1].aval.dtype, operands[0]
    is_float, result = dtype.kind == "f", equation.outvars[0].aval.dtype
    if name in (table := _OF_FLOATS if is_float else _OF_INTEGERS):
        return getattr(code, table[name])(*operands)
    if name in _RELATIONS:
        of_floats = code.fcmp_unordered if name == "ne" else code.fcmp_ordered
        return (of_floats if is_float else code.icmp_signed)(_RELATIONS[name], *operands)
    if name in ("broadcast_in_dim", "reshape", "squeeze", "stop_gradient"):
        return first
    if name == "select_n":
        return code.select(first, operands[2], operands[1])
    if name == "bitcast_convert_type":
        return code.bitcast(first, vector_type(result, first.type.count))
    if name == "convert_element_type" and (result == dtype or result.kind == "f"):
        return _converted(code, first, dtype, vector_type(result, first.type.count))
    if is_float and name in _INTRINSICS:
        return intrinsic(code, _INTRINSICS[name], first)
    if is_float and name in _COMPOSED:
        return translate(code, _composed(name, *equation.params.items()), dtype, *operands)
    raise NotImplementedError(f"a program's Function cannot use {name} on {dtype}")


def _converted(code: Code, value: Any, dtype: np.dtype, kind: Any) -> Any:
    if value.type == kind:
        return value
    if dtype.kind == "b":
        return code.select(value, kind(1.0), kind(0.0))
    if dtype.kind == "f":
        return (code.fptrunc if dtype.itemsize == 8 else code.fpext)(value, kind)
    return code.sitofp(value, kind)


def _log(x: Array, **_: Any) -> Array:
    """k log 2 + 2 artanh((m − 1) / (m + 1)), where x = 2ᵏ m and m is within √2 of 1."""
    info, integer = jnp.finfo(x.dtype), f"int{8 * x.dtype.itemsize}"
    bits = x.view(integer)
    above = bits - np.array(math.sqrt(0.5), x.dtype).view(integer)
    excess = (bits - (above & -(1 << info.nmant))).view(x.dtype) - 1
    # Adding k to the bits of a float whose last place is 1 converts it, in any instruction set.
    base = np.array(1.5 * 2.0**info.nmant, x.dtype)
    k = ((above >> info.nmant) + base.view(integer)).view(x.dtype) - base
    ratio, tail = excess / (2 + excess), jnp.zeros_like(x)
    for n in range(info.nmant // 5, 0, -1):
        tail = (tail + 2 / (2 * n + 1)) * (ratio * ratio)
    value = k * math.log(2) + (excess - ratio * (excess - tail))
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.where(x == 0, -jnp.inf, jnp.sqrt(x)))


def _reduce_precision(x: Array, mantissa_bits: int, **_: Any) -> Array:
    """For the dtype's own range of exponents. It rounds to the nearest, and ties to even."""
    bits, dropped = x.view(f"int{8 * x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant - mantissa_bits
    rounded = bits + ((1 << dropped - 1) - 1) + (bits >> dropped & 1) & -(1 << dropped)
    return jnp.where(x != x, x, rounded.view(x.dtype))


#: Primitives that are written in terms of the others, with their parameters as keywords.
_COMPOSED: dict[str, Callable[..., Array]] = {
    "max": lambda a, b: jnp.where(a != a, a, jnp.where(a > b, a, b)),
    "min": lambda a, b: jnp.where(a != a, a, jnp.where(a < b, a, b)),
    "sign": lambda x: jnp.where(x > 0, 1, jnp.where(x < 0, -1, x)),
    "is_finite": lambda x: jnp.abs(x) < jnp.inf,
    "integer_pow": lambda x, y: reduce(operator.mul, [x] * y),
    "log": _log,
    "reduce_precision": _reduce_precision,
}


@lru_cache(64)
def _composed(name: str, *parameters: tuple[str, Any]) -> Callable[..., Array]:
    return partial(_COMPOSED[name], **dict(parameters))
