"""Programs: the scalar arithmetic of one matrix, recorded once per graph.

A recursion is written in plain Python against a `Builder`, whose values are numbered slots. Terms
that the graph makes zero are never recorded, and a repeated expression is recorded once.
"""

import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from itertools import chain, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.runtime import xp

Slot = int
#: A constant, which is exact in float32, times the product of two slots.
Term = tuple[float, Slot, Slot]

ZERO: Slot = 0
ONE: Slot = 1
#: Longer sums are split, so that a few kernels serve every program.
MOST_TERMS = 8
_FAN_IN = 6


class ProgramTooLarge(ValueError):
    """The graph needs more scalar arithmetic than is worth recording."""


@dataclass(frozen=True)
class Function:
    """An elementwise operation.

    `tangent(builder, result, arguments, their tangents)` records its derivative, and may touch the
    tangents only by sums and quotients. Without it, the derivative is zero.
    """

    name: str
    apply: Callable[..., Array]
    tangent: Callable[["Builder", Slot, Sequence[Slot], Sequence[Slot]], Slot] | None = None


@cache
def differentiable(apply: Callable[..., Array]) -> Function:
    """An elementwise function whose partial derivatives JAX finds, in forward mode."""
    slopes = cache(lambda n: differentiable(partial(_slope, apply, n)))

    def tangent(builder: "Builder", _: Slot, at: Sequence[Slot], along: Sequence[Slot]) -> Slot:
        return builder.dot((builder.apply(slopes(n), *at), x) for n, x in enumerate(along) if x)

    return Function(getattr(apply, "__name__", "slope"), apply, tangent)


def _slope(apply: Callable[..., Array], n: int, *at: Array) -> Array:
    return jax.jvp(lambda x: apply(*at[:n], x, *at[n + 1 :]), [at[n]], [jnp.ones_like(at[n])])[1]


#: For `Builder.fold`. They have no derivative, and NaN spreads through them.
LEAST = Function("least", lambda *values: reduce(xp.minimum, values))
GREATEST = Function("greatest", lambda *values: reduce(xp.maximum, values))
LOG = Function("log", jnp.log, lambda builder, _, at, along: builder.divide(along[0], at[0]))
SUM, DIVIDE = "sum", "divide"
Kind = str | Function
#: A sum holds terms; any other operation holds slots.
Operation = tuple[Kind, tuple[Any, ...]]


def divided(a: Array, b: Array, zero_absorbs: bool = False) -> Array:
    """What DIVIDE means."""
    quotient = xp.where(b == 0, xp.nan, a / b)
    return xp.where(a == 0, a, quotient) if zero_absorbs else quotient


@dataclass(frozen=True, eq=False, repr=False)
class Operations:
    """A program's operations as flat arrays, which take a tenth of the memory of Python's tuples.

    Each is a run of terms. An argument of a quotient or a function is the term (1, argument, ONE).
    """

    #: SUM comes first.
    kinds: tuple[Kind, ...]
    #: For each operation, its place in `kinds`.
    codes: np.ndarray
    #: Where each operation's terms begin, and where the last one's end.
    starts: np.ndarray
    constants: np.ndarray
    #: `(terms, 2)`: slots.
    factors: np.ndarray

    @classmethod
    def packed(cls, operations: Collection[Operation], dtype: Any = np.float32) -> "Operations":
        kinds: dict[Kind, int] = {SUM: 0}
        codes = [kinds.setdefault(kind, len(kinds)) for kind, _ in operations]
        runs = (each if kind is SUM else [(1, a, ONE) for a in each] for kind, each in operations)
        terms = np.fromiter(chain.from_iterable(chain.from_iterable(runs)), float).reshape(-1, 3)
        starts = np.cumsum([0, *(len(each) for _, each in operations)], dtype=np.int32)
        constants, factors = terms[:, 0].astype(dtype), terms[:, 1:].astype(np.int32)
        if not np.array_equal(constants, terms[:, 0], equal_nan=True):
            raise ValueError("a program's constants must be exact in float32")
        return cls(tuple(kinds), np.array(codes, np.int16), starts, constants, factors)

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Iterator[Operation]:
        left, right = self.factors.T.tolist()
        terms = list(zip(self.constants.tolist(), left, right, strict=True))
        for code, span in zip(self.codes.tolist(), pairwise(self.starts.tolist()), strict=True):
            yield self.kinds[code], tuple((left if code else terms)[slice(*span)])

    def followed_by(self, more: "Operations") -> "Operations":
        kinds = tuple(dict.fromkeys(self.kinds + more.kinds))
        codes = np.array(list(map(kinds.index, more.kinds)), np.int16)[more.codes]
        rest = codes, more.starts[1:] + self.starts[-1], more.constants, more.factors
        own = self.codes, self.starts, self.constants, self.factors
        return Operations(kinds, *map(np.concatenate, zip(own, rest, strict=True)))

    def owners(self) -> np.ndarray:
        """For each term, the number of its operation."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.starts))


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """Slots 0 and 1 hold zero and one; then come the inputs, then one slot per operation."""

    input_sizes: tuple[int, ...]
    operations: Operations
    outputs: tuple[tuple[Slot, ...], ...]
    #: Zero times, or over, anything is zero, so that a NaN spreads only where it has an effect.
    zero_absorbs: bool = False
    #: Another program, whose kind of runner this one must use. Runners may round differently, so
    #: only then does it reproduce that program's results exactly.
    runs_as: "Program | None" = None
    #: A multiplier on `length`, which derivatives inherit. It is above 1 to keep a program from
    #: being unrolled where fusing would gain little.
    weight: int = 1
    #: Schedules and programs made from this one, which live as long as it does.
    derived: dict[Any, Any] = field(default_factory=dict)

    @property
    def first_result(self) -> Slot:
        return 2 + sum(self.input_sizes)

    @property
    def length(self) -> int:
        """The size by which a runner is chosen: short programs are unrolled."""
        own = self.first_result + len(self.operations)
        return self.runs_as.length if self.runs_as else self.weight * own

    @property
    def output_sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.outputs))

    def input_slots(self, position: int) -> slice:
        first = 2 + sum(self.input_sizes[:position])
        return slice(first, first + self.input_sizes[position])

    def __repr__(self) -> str:
        return f"<program of {len(self.operations)} operations>"


class Builder:
    """Records operations on `inputs`, one sequence of slots per input array."""

    def __init__(self, *input_sizes: int, budget: float = float("inf")) -> None:
        self.inputs: list[range] = []
        self._first_result = 2
        for size in input_sizes:
            self.inputs.append(range(self._first_result, self._first_result + size))
            self._first_result += size
        self._slots: dict[Operation, Slot] = {}
        self._budget = budget

    def sum(self, terms: Iterable[Term]) -> Slot:
        """The sum of the terms, taken from left to right."""
        kept = [(c, b, a) if a == ONE else (c, a, b) for c, a, b in terms if a and b]
        if not kept:
            return ZERO
        if len(kept) == 1 and kept[0][0] == 1 and kept[0][2] == ONE:
            return kept[0][1]
        # A step has room for one leading term without a second factor, beyond `MOST_TERMS`.
        start = MOST_TERMS + (kept[0][2] == ONE)
        total = self._record(SUM, tuple(kept[:start]))
        for first in range(start, len(kept), MOST_TERMS):
            total = self._record(SUM, ((1, total, ONE), *kept[first : first + MOST_TERMS]))
        return total

    def subtract(self, start: Slot, products: Iterable[tuple[Slot, Slot]]) -> Slot:
        """`start` less the sum of the products."""
        return self.sum([(1, start, ONE), *((-1, a, b) for a, b in products)])

    def dot(self, products: Iterable[tuple[Slot, Slot]]) -> Slot:
        return self.sum((1, a, b) for a, b in products)

    def multiply(self, a: Slot, b: Slot) -> Slot:
        return self.sum([(1, a, b)])

    def divide(self, a: Slot, b: Slot) -> Slot:
        """a / b, which is NaN where b is zero."""
        return a if a == ZERO or b == ONE else self._record(DIVIDE, (a, b))

    def apply(self, function: Function, *arguments: Slot) -> Slot:
        return self._record(function, arguments)

    def fold(self, function: Function, slots: Iterable[Slot]) -> Slot:
        """Combine slots by a tree of calls, for a function such as min that allows repeats."""
        level = list(dict.fromkeys(slots)) or [ZERO]
        while True:
            groups = (level[n : n + _FAN_IN] for n in range(0, len(level), _FAN_IN))
            level = [self.apply(function, *(group * _FAN_IN)[:_FAN_IN]) for group in groups]
            if len(level) == 1:
                return level[0]

    def replay(self, operation: Operation, slots: Sequence[Slot]) -> Slot:
        """Record another program's operation; `slots` maps its slots to ours."""
        kind, arguments = operation
        if isinstance(kind, Function):
            return self.apply(kind, *(slots[a] for a in arguments))
        if kind is SUM:
            return self.sum((c, slots[a], slots[b]) for c, a, b in arguments)
        return self.divide(slots[arguments[0]], slots[arguments[1]])

    def inline(self, program: Program, inputs: Sequence[Slot] = ()) -> list[list[Slot]]:
        """Record a program on these slots, or our first inputs, and give its outputs' slots."""
        slots = [ZERO, ONE, *(inputs or range(2, program.first_result))]
        for operation in program.operations:
            slots.append(self.replay(operation, slots))
        return [[slots[slot] for slot in output] for output in program.outputs]

    def spend(self, work: int) -> None:
        """Count work against the budget."""
        self._budget -= work
        if self._budget < 0:
            raise ProgramTooLarge("the graph's families are too wide, or need too much fill")

    def program(self, *outputs: Iterable[Slot], zero_absorbs: bool = False) -> Program:
        """The program that computes one array for each sequence of slots."""
        sizes = tuple(map(len, self.inputs))
        # A generator of slots may still record operations, so these come first. They are made anew,
        # as the builder's own integers would each keep a page of its memory from being returned.
        slots = tuple(tuple(np.fromiter(each, int).tolist()) for each in outputs)
        return Program(sizes, Operations.packed(self._slots), slots, zero_absorbs)

    def _record(self, kind: Kind, arguments: tuple[Any, ...]) -> Slot:
        self.spend(len(arguments))
        return self._slots.setdefault((kind, arguments), self._first_result + len(self._slots))


def extended(program: Program, record: Callable[[Builder], Iterable[Iterable[Slot]]]) -> Program:
    """The program with further operations on its slots, and the outputs that `record` gives."""
    builder = Builder(*program.input_sizes, len(program.operations))
    more = builder.program(*record(builder))
    operations = program.operations.followed_by(more.operations)
    return Program(program.input_sizes, operations, more.outputs, runs_as=program)


def operand_graph(program: Program, through: np.ndarray | bool = True) -> Any:
    """A sparse matrix whose row for each slot marks its operands, in the terms `through`."""
    from scipy.sparse import csr_array

    operations, first = program.operations, program.first_result
    reads = np.where(np.reshape(through, (-1, 1)), operations.factors, ZERO).ravel()
    starts = np.pad(2 * operations.starts, (first, 0))
    graph = csr_array((reads > ONE, reads, starts), shape=(len(starts) - 1,) * 2)
    graph.eliminate_zeros()
    return graph


def reached(graph: Any, sources: Iterable[Slot]) -> np.ndarray:
    """A mask of the slots to which a path leads from any of the sources."""
    from scipy.sparse.csgraph import dijkstra

    starts = np.fromiter(sources, np.int32)
    if not len(starts):
        return np.zeros(graph.shape[0], bool)
    return np.isfinite(dijkstra(graph, indices=np.unique(starts), unweighted=True, min_only=True))


def live_slots(program: Program) -> np.ndarray:
    """A mask of the results that the outputs depend on. No other is ever computed."""
    live = reached(operand_graph(program), chain(*program.outputs))
    live[: program.first_result] = False
    return live


def dependencies(program: Program, position: int) -> list[int]:
    """For each slot, the entries of one input that it depends on, as the bits of an integer."""
    bits = [0] * program.first_result
    bits[program.input_slots(position)] = (1 << n for n in range(program.input_sizes[position]))
    reads = program.operations.factors.ravel().tolist()
    for start, stop in pairwise((2 * program.operations.starts).tolist()):
        bits.append(reduce(operator.or_, map(bits.__getitem__, reads[start:stop])))
    return bits


def as_mask(bits: int, size: int) -> np.ndarray:
    packed = np.frombuffer(bits.to_bytes(size // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, bitorder="little")[:size].astype(bool)
