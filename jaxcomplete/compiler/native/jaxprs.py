"""Evaluates a jaxpr on values of another kind than arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

#: Each of these primitives only calls the jaxpr in the parameter of that name.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def evaluate(
    closed: Any,
    arguments: Sequence[Any],
    constant: Callable[[np.ndarray], Any],
    apply: Callable[..., Any],
) -> list[Any]:
    """`apply(equation, *operands)` gives an equation's result, or a list if it has several."""
    jaxpr = closed.jaxpr
    constants = (constant(np.asarray(each)) for each in closed.consts)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        is_literal = hasattr(atom, "val")
        return constant(np.asarray(atom.val, atom.aval.dtype)) if is_literal else values[atom]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, list(map(read, equation.invars))
        if primitive.name in _CALLS:
            results = evaluate(equation.params[_CALLS[primitive.name]], operands, constant, apply)
        else:
            results = apply(equation, *operands)
        values.update(
            zip(equation.outvars, results if primitive.multiple_results else [results], strict=True)
        )
    return list(map(read, jaxpr.outvars))
