"""Runs a program, a kernel or a library call on NumPy arrays."""

import math
from typing import Any

import numpy as np

from jaxcomplete.compiler.chunks import Kernel, batch_shape
from jaxcomplete.compiler.library_calls import LibraryCall
from jaxcomplete.compiler.program import SUM, Function, Program


def interpret(kernel: Program | Kernel | LibraryCall, *arrays: Any) -> list[Any]:
    """As `map_lanes`, for a batch that is not empty."""
    batch, dtype = batch_shape(arrays), arrays[0].dtype
    count = math.prod(batch)
    flat = [np.broadcast_to(x, (*batch, x.shape[-1])).reshape(count, x.shape[-1]) for x in arrays]
    if isinstance(kernel, LibraryCall):
        members = [kernel(*member) for member in zip(*flat, strict=True)]
        results = [np.stack(each) for each in zip(*members, strict=True)]
    elif isinstance(kernel, Kernel):
        results = [each.T for each in kernel.function(*kernel.settings, *(x.T for x in flat))]
    else:  # NumPy's scalars are ten times as quick as its arrays of one number.
        rows = _run(kernel, [x[0] if count == 1 else x.T for x in flat])
        results = [np.transpose(each) for each in rows]
    pairs = zip(results, kernel.output_sizes, strict=True)
    return [np.asarray(result, dtype).reshape(*batch, size) for result, size in pairs]


def _run(program: Program, inputs: list[Any]) -> list[list[Any]]:
    zero = np.zeros(inputs[0].shape[1:], inputs[0].dtype)[()]
    values = [zero, zero + 1, *(row for array in inputs for row in array)]
    for kind, arguments in program.operations:
        if isinstance(kind, Function):
            values.append(kind.apply(*(values[a] for a in arguments)))
        elif kind is SUM:
            terms = (constant * values[a] * values[b] for constant, a, b in arguments)
            values.append(sum(terms, next(terms)))
        else:
            a, b = (values[slot] for slot in arguments)
            values.append(np.where(b == 0, np.nan, a / b)[()])
    return [[values[slot] for slot in output] for output in program.outputs]
