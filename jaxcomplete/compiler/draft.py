"""Builds a program from whole arrays of operations at a time, as its derivatives are built."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcomplete.compiler.program import (
    MOST_TERMS,
    ONE,
    SUM,
    ZERO,
    Builder,
    Function,
    Kind,
    Operations,
    Program,
)


class Draft:
    """Operations are reserved in any order, each with a *place*, by which the program sorts them.

    The terms of a new sum may be added at any time. They are tidied as a `Builder` would tidy them.
    """

    def __init__(self, *input_sizes: int) -> None:
        self.inputs, self._size = Builder(*input_sizes).inputs, 0
        self._kinds: dict[Kind, int] = {SUM: 0}
        #: Columns, in pieces. For each slot: its place, its code, and whether it is a new sum.
        self._slots: list[tuple[np.ndarray, ...]] = []
        #: For each term: its operation's slot, its constant and its two factors.
        self._terms: list[tuple[np.ndarray, ...]] = []
        self._first = len(self._reserve(np.full(2 + sum(input_sizes), -1), 0, False))
        self.add(np.zeros(0, int), 0, ZERO, ZERO)

    def reserve(self, places: np.ndarray, kind: Kind = SUM) -> np.ndarray:
        return self._reserve(places, self._code(kind), kind is SUM)

    def add(self, targets: np.ndarray, constants: Any, a: Any, b: Any) -> None:
        """Give each target one more term."""
        columns = np.broadcast_arrays(targets, constants, a, b)
        self._terms.append(tuple(map(np.asarray, columns, ("i4", "f4", "i4", "i4"))))

    def copy(self, program: Program, chosen: np.ndarray, slots: np.ndarray) -> None:
        """Take over the operations of a mask of slots, in place, and note them in `slots`."""
        operations, first = program.operations, program.first_result
        codes = np.array([self._code(kind) for kind in operations.kinds])[operations.codes]
        slots[chosen] = self._reserve(np.flatnonzero(chosen), codes[chosen[first:]], False)
        owners = first + operations.owners()
        kept = chosen[owners]
        self.add(
            slots[owners[kept]], operations.constants[kept], *slots[operations.factors[kept].T]
        )

    def repeat(self, template: Program, inputs: list[np.ndarray], places: np.ndarray) -> np.ndarray:
        """Record a small program once for each of the rising places, and give its one output."""
        slots = [np.full(len(places), ZERO), np.full(len(places), ONE), *inputs]
        for kind, arguments in template.operations:
            own: Any = slice(None)
            shared = own
            if isinstance(kind, Function):  # It may be costly, so equal arguments share a call.
                keys = [slots[a] for a in arguments]
                _, own, shared = np.unique(keys, axis=1, return_index=True, return_inverse=True)
            targets = self.reserve(places[own], kind)
            for constant, a, b in arguments if kind is SUM else [(1, a, ONE) for a in arguments]:
                self.add(targets, constant, slots[a][own], slots[b][own])
            slots.append(targets[shared].ravel())
        return slots[template.outputs[0][0]]

    def program(self, outputs: Iterable[np.ndarray], weight: int) -> Program:
        places, codes, is_new = map(np.concatenate, zip(*self._slots, strict=True))
        terms = list(map(np.concatenate, zip(*self._terms, strict=True)))
        self._terms.clear()
        same = _simplify(terms, is_new)
        order = np.argsort(places, kind="stable")
        rank = np.argsort(order).astype(np.int32)
        # A sum takes one leading term without a second factor for free, so such terms go first.
        _keep(
            terms,
            np.argsort(2 * rank[terms[0]] + (is_new[terms[0]] & (terms[3] != ONE)), stable=True),
        )
        owners = terms[0]

        # A long sum becomes a chain of operations, each of which begins with the one before.
        links = _links(owners, terms[3], is_new)
        starts = np.union1d(np.flatnonzero(_heads(owners)), links).astype(np.int32)
        owners = owners[starts]
        final = np.arange(len(order), dtype=np.int32)
        ends = np.flatnonzero(_heads(owners[::-1])[::-1])
        final[owners[ends]] = self._first + ends

        constants = np.insert(terms[1], links, 1)
        carried = self._first + np.searchsorted(starts, links) - 1
        factors = np.empty((len(constants), 2), np.int32)
        for column, linked in (1, ONE), (0, carried):  # Popping frees each column once it is used.
            factors[:, column] = np.insert(final[terms.pop()], links, linked)
        starts = np.append(starts + np.searchsorted(links, starts), len(constants))
        operations = Operations(
            tuple(self._kinds),
            codes[owners].astype(np.int16),
            starts.astype(np.int32),
            constants,
            factors,
        )
        slots = tuple(tuple(final[same[each]].tolist()) for each in outputs)
        return Program(tuple(map(len, self.inputs)), operations, slots, True, weight=weight)

    def _code(self, kind: Kind) -> int:
        return self._kinds.setdefault(kind, len(self._kinds))

    def _reserve(self, places: np.ndarray, codes: Any, is_new_sum: bool) -> np.ndarray:
        self._slots.append(tuple(np.broadcast_arrays(places, codes, is_new_sum)))
        self._size += len(places)
        return np.arange(self._size - len(places), self._size, dtype=np.int32)


def _heads(column: np.ndarray) -> np.ndarray:
    """A mask of the first of each run of equal values."""
    return np.append(True, column[1:] != column[:-1])[: len(column)]


def _links(owners: np.ndarray, b: np.ndarray, is_new: np.ndarray) -> np.ndarray:
    """The terms at which a new sum has filled an operation, and goes on in another."""
    firsts = np.flatnonzero(_heads(owners)).astype(np.int32)
    products = np.arange(len(owners), dtype=np.int32)
    products -= np.repeat(firsts + (b[firsts] == ONE), np.diff(firsts, append=len(owners)))
    return np.flatnonzero(is_new[owners] & (products > 0) & (products % MOST_TERMS == 0))


def _keep(columns: list[np.ndarray], rows: np.ndarray) -> None:
    for n, column in enumerate(columns):  # One at a time, to hold little memory.
        columns[n] = column[rows]


def _simplify(terms: list[np.ndarray], is_new: np.ndarray) -> np.ndarray:
    """Tidy the new sums' terms in place, and give for each slot the one that now stands for it.

    Zero terms go, like neighbours join, and a sum that is left with nothing to add is no operation.
    """
    same = np.arange(len(is_new), dtype=np.int32)
    _keep(terms, np.argsort(terms[0], stable=True))
    for _ in range(2):  # The second round joins terms that the first has made alike.
        targets, constants, a, b = terms
        loose = is_new[targets]
        a[loose], b[loose] = np.maximum(a, b)[loose], np.minimum(a, b)[loose]
        heads = ~loose | _heads(targets) | _heads(a) | _heads(b)
        constants[heads] = np.add.reduceat(constants, np.flatnonzero(heads))
        kept = heads & (~loose | ((b != ZERO) & (constants != 0)))
        del targets, constants, a, b  # So that `_keep` frees each old column as it goes.
        _keep(terms, kept)

        targets, constants, a, b = terms
        counts = np.bincount(targets, minlength=len(same))
        same[is_new & (counts == 0) & (same == np.arange(len(same)))] = ZERO
        is_copy = (is_new & (counts == 1))[targets] & (constants == 1) & (b == ONE)
        same[targets[is_copy]] = a[is_copy]
        while not np.array_equal(further := same[same], same):
            same = further
        terms[2:] = same[a], same[b]
        del targets, constants, a, b
        _keep(terms, ~is_copy)
    return same
