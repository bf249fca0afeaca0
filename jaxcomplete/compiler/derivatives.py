"""The derivative of a program is another program, which the same runner takes.

Differentiating a runner's loop instead would store every step and scatter every gather.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from itertools import chain, compress

import numpy as np

from jaxcomplete.compiler.draft import Draft
from jaxcomplete.compiler.program import (
    DIVIDE,
    ONE,
    ZERO,
    Builder,
    Function,
    Kind,
    Program,
    live_slots,
    operand_graph,
    reached,
)

Mask = tuple[bool, ...]


def _kept_with_program(derive: Callable[..., Program]) -> Callable[..., Program]:
    @wraps(derive)
    def cached(program: Program, *masks: Mask) -> Program:
        key = (derive.__name__, *masks)
        if key not in program.derived:
            program.derived[key] = derive(program, *masks)
        return program.derived[key]

    return cached


@_kept_with_program
def restrict(program: Program, wanted: Mask) -> Program:
    """The program with only the wanted outputs."""
    if all(wanted):
        return program
    return replace(program, outputs=tuple(compress(program.outputs, wanted)), derived={})


@_kept_with_program
def linearize(program: Program, moving: Mask) -> Program:
    """A program from the inputs and the `moving` inputs' tangents to the outputs' tangents."""
    sizes = program.input_sizes
    operations, first, live = program.operations, program.first_result, live_slots(program)
    draft = Draft(*sizes, *compress(sizes, moving))
    values = _slots(program, ONE, [True] * len(sizes), draft.inputs)
    draft.copy(program, live, values)

    owners, calls = first + operations.owners(), _calls(program, live)
    has_effect = live[owners]
    for kind, _, terms in calls:
        alone = np.eye(len(terms), dtype=bool)
        has_effect[terms] = [[_rule(kind, each).outputs != ((ZERO,),)] for each in alone]
    active = _active(program, moving, has_effect)
    tangents = _slots(program, ZERO, moving, draft.inputs[len(sizes) :])
    results = first + np.flatnonzero(active[first:])
    tangents[results] = draft.reserve(results + 0.5)

    summed = active[owners] & (operations.codes[owners - first] == 0)
    factors = operations.factors[summed]
    targets, constants = tangents[owners[summed]].repeat(2), operations.constants[summed].repeat(2)
    draft.add(targets, constants, tangents[factors].ravel(), values[factors[:, ::-1]].ravel())
    for kind, slots, terms in calls:
        arguments = operations.factors[terms, 0]
        moves = active[arguments] & has_effect[terms]
        patterns, groups = np.unique(moves, axis=1, return_inverse=True)
        for group in np.flatnonzero(patterns.any(0)):
            own, at = slots[groups.ravel() == group], arguments[:, groups.ravel() == group]
            inputs = [values[own], *values[at], *tangents[at]]
            tangent = draft.repeat(_rule(kind, patterns[:, group]), inputs, own)
            draft.add(tangents[own], 1, tangent, ONE)
    return draft.program((tangents[list(each)] for each in program.outputs), program.weight)


@_kept_with_program
def transpose(program: Program, linear: Mask) -> Program:
    """A program from the fixed inputs and the outputs' cotangents to the `linear` inputs'."""
    operations, first, live = program.operations, program.first_result, live_slots(program)
    fixed, owners = [not flag for flag in linear], first + operations.owners()
    draft = Draft(*compress(program.input_sizes, fixed), *program.output_sizes)
    values = _slots(program, ONE, fixed, draft.inputs)
    active = _active(program, linear, live[owners])
    draft.copy(program, live & ~active, values)

    # The values come first, then the results' cotangents from the last back, then the inputs'.
    slots, end = np.flatnonzero(active), 2 * len(active)
    cotangents = np.zeros_like(values)
    cotangents[slots] = draft.reserve(np.where(slots < first, end + slots, end - slots))
    for output, seeds in zip(program.outputs, draft.inputs[sum(fixed) :], strict=True):
        moves = active[list(output)]
        draft.add(cotangents[list(output)][moves], 1, np.array(seeds, int)[moves], ONE)

    # A quotient passes its cotangent, divided, to its numerator. No function is linear.
    passed = cotangents.copy()
    for _, own, terms in _calls(program, live & active):
        passed[own] = draft.reserve(end - own, DIVIDE)
        for argument in cotangents[own], values[operations.factors[terms[1], 0]]:
            draft.add(passed[own], 1, argument, ONE)
    terms = np.flatnonzero(active[owners] & active[operations.factors].any(1))[::-1]
    a, b = operations.factors[terms].T
    moving, other = np.where(active[a], a, b), np.where(active[a], b, a)
    draft.add(cotangents[moving], operations.constants[terms], passed[owners[terms]], values[other])
    inputs = (program.input_slots(n) for n, flag in enumerate(linear) if flag)
    return draft.program((cotangents[each] for each in inputs), program.weight)


def _slots(program: Program, one: int, given: Sequence[bool], inputs: list[range]) -> np.ndarray:
    """A map from the program's slots to a draft's.

    The `given` inputs take the ranges in `inputs` in turn, ONE maps to `one`, and the rest to ZERO.
    """
    supply, slots = iter(inputs), [ZERO, one]
    for size, is_given in zip(program.input_sizes, given, strict=True):
        slots += next(supply) if is_given else [ZERO] * size
    return np.pad(np.array(slots, np.int32), (0, len(program.operations)))


def _active(program: Program, inputs: Mask, through: np.ndarray) -> np.ndarray:
    """A mask of the slots that the chosen inputs move, by way of the terms `through`."""
    sources = chain(*compress(Builder(*program.input_sizes).inputs, inputs))
    return reached(operand_graph(program, through).T.tocsr(), sources)


def _calls(program: Program, chosen: np.ndarray) -> list[tuple[Kind, np.ndarray, np.ndarray]]:
    """The chosen quotients and functions, by kind: their slots, and terms `(arguments, slots)`."""
    operations, first, groups = program.operations, program.first_result, []
    counts = np.diff(operations.starts)
    for code, kind in enumerate(operations.kinds[1:], 1):
        is_own = chosen[first:] & (operations.codes == code)
        for count in np.unique(counts[is_own]):
            own = np.flatnonzero(is_own & (counts == count))
            groups.append((kind, first + own, operations.starts[own] + np.arange(count)[:, None]))
    return groups


def _rule(kind: Kind, moves: np.ndarray) -> Program:
    """From a result, its arguments and their tangents, of which some are zero: its tangent."""
    builder = Builder(1, len(moves), len(moves))
    (result,), at, tangents = builder.inputs
    along = np.where(moves, tangents, ZERO).tolist()
    if isinstance(kind, Function):
        return builder.program([kind.tangent(builder, result, at, along) if kind.tangent else ZERO])
    return builder.program(
        [builder.divide(builder.subtract(along[0], [(result, along[1])]), at[1])]
    )
