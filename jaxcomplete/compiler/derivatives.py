"""The derivative of a program is another program, which the same machine runs.

Differentiating the machine's loop instead would store every step and scatter every gather.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import wraps
from itertools import compress

from jaxcomplete.compiler.program import (
    DIVIDE,
    ONE,
    SUM,
    ZERO,
    Builder,
    Function,
    Operation,
    Program,
    Slot,
    Term,
    live_results,
    operands,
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
    builder = Builder(*sizes, *compress(sizes, moving))
    values = _slots(program, ONE, [True] * len(sizes), builder.inputs)
    tangents = _slots(program, ZERO, moving, builder.inputs[len(sizes) :])
    for slot in live_results(program):
        operation = program.operations[slot - program.first_result]
        values[slot] = builder.replay(operation, values)
        tangents[slot] = _tangent(builder, operation, values[slot], values, tangents)
    outputs = ([tangents[slot] for slot in output] for output in program.outputs)
    return replace(builder.program(*outputs, zero_absorbs=True), weight=program.weight)


@_kept_with_program
def transpose(program: Program, linear: Mask) -> Program:
    """A program from the fixed inputs and the outputs' cotangents to the `linear` inputs'."""
    fixed = [not flag for flag in linear]
    builder = Builder(*compress(program.input_sizes, fixed), *map(len, program.outputs))
    values = _slots(program, ONE, fixed, builder.inputs)
    linear_inputs = list(compress(Builder(*program.input_sizes).inputs, linear))
    active = {slot for slots in linear_inputs for slot in slots}
    sweep = []
    for slot in live_results(program):
        operation = program.operations[slot - program.first_result]
        if active.isdisjoint(operands(operation)):
            values[slot] = builder.replay(operation, values)
        else:
            active.add(slot)
            sweep.append((slot, operation))

    shares: dict[Slot, list[Term]] = defaultdict(list)
    for output, seeds in zip(program.outputs, builder.inputs[sum(fixed) :], strict=True):
        for slot, seed in zip(output, seeds, strict=True):
            shares[slot].append((1, seed, ONE))
    for slot, (kind, arguments) in reversed(sweep):
        cotangent = builder.sum(_merged(shares.pop(slot, ())))
        if kind is DIVIDE:
            shares[arguments[0]].append((1, builder.divide(cotangent, values[arguments[1]]), ONE))
            continue
        for constant, a, b in arguments:
            moving, other = (a, b) if a in active else (b, a)
            shares[moving].append((constant, cotangent, values[other]))
    outputs = [[builder.sum(_merged(shares[slot])) for slot in slots] for slots in linear_inputs]
    return replace(builder.program(*outputs, zero_absorbs=True), weight=program.weight)


def _slots(program: Program, one: Slot, given: Sequence[bool], inputs: list[range]) -> list[Slot]:
    """A map from the program's slots to a new builder's.

    The `given` inputs take the ranges in `inputs` in turn, ONE maps to `one`, and the rest to ZERO.
    """
    supply, slots = iter(inputs), [ZERO, one]
    for size, is_given in zip(program.input_sizes, given, strict=True):
        slots += next(supply) if is_given else [ZERO] * size
    return slots + [ZERO] * len(program.operations)


def _tangent(
    builder: Builder, operation: Operation, result: Slot, values: list[Slot], tangents: list[Slot]
) -> Slot:
    kind, arguments = operation
    if kind is SUM:
        terms: list[Term] = []
        for constant, a, b in arguments:
            terms += [(constant, tangents[a], values[b]), (constant, tangents[b], values[a])]
        return builder.sum(_merged(terms))
    at, along = [values[a] for a in arguments], [tangents[a] for a in arguments]
    if isinstance(kind, Function):
        return kind.tangent(builder, result, at, along) if kind.tangent and any(along) else ZERO
    return builder.divide(builder.subtract(along[0], [(result, along[1])]), at[1])


def _merged(terms: Iterable[Term]) -> list[Term]:
    """Join like terms. Those without a second factor go first, as a sum takes one such for free."""
    constants: dict[tuple[Slot, Slot], float] = defaultdict(int)
    for constant, a, b in terms:
        if a and b:
            constants[(a, b) if a > b else (b, a)] += constant
    return sorted(((c, a, b) for (a, b), c in constants.items() if c), key=lambda t: t[2] != ONE)
