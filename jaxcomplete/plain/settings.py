"""What is said of single entries beside their values: which are fixed, weights, and limits."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcomplete.graphs import LabelledMatrix
from jaxcomplete.inputs import Limits, check_limits, outer
from jaxcomplete.plain.outcome import NotCompletable, member, spreads_of
from jaxcomplete.plain.problem import Problem, find_nodes

#: One number, a matrix that may leave variables and entries out, or nothing.
Limit = float | LabelledMatrix | None


def fixed_entries(problem: Problem, matrix: LabelledMatrix | None, where: str) -> np.ndarray:
    """`(p, p)`: true at the known entries to keep, off the diagonal."""
    if matrix is None:
        return np.zeros(problem.values.shape[-2:], bool)
    flags = _on_known(problem, matrix, 0, where)
    _refuse(problem, where, flags, (flags != 0) & (flags != 1), "1 to keep it, or 0")
    return flags == 1


def within_groups(names: tuple[Hashable, ...], groups: Iterable[Iterable[str]]) -> LabelledMatrix:
    """A matrix with 1 at each pair that shares a group."""
    flags = np.zeros((len(names), len(names)))
    for group in groups:
        nodes = find_nodes(list(group), names, "fixed")
        flags[np.ix_(nodes, nodes)] = 1
    return LabelledMatrix(names, flags)


def entry_weights(problem: Problem, matrix: LabelledMatrix | None, where: str) -> np.ndarray:
    """`(p, p)`, or one number for all."""
    if matrix is None:
        return np.ones(())
    weights = _on_known(problem, matrix, 1, where)
    _refuse(problem, where, weights, weights < 0, "a weight of 0 or more")
    _refuse(problem, where, weights, np.isinf(weights), "a finite weight; fix an entry to keep it")
    return weights


def with_limits(problem: Problem, lower: Limit, upper: Limit, kept: Any = None) -> Problem:
    """The problem within limits. It raises if a known entry that must stay lies outside its own.

    For a repair, `kept` marks those entries. Without it all stay, and a number binds only blanks.
    """
    if lower is None and upper is None:
        return problem
    names, p = problem.names, len(problem.names)
    bound = ~np.eye(p, dtype=bool) & (problem.known if problem.over and kept is not None else True)
    ends = [
        _in_order(problem, end, name)
        if isinstance(end, LabelledMatrix)
        else np.full((p, p), end, float)
        for name, end in (("lower", lower), ("upper", upper))
    ]
    is_number = [kept is None and not isinstance(end, LabelledMatrix) for end in (lower, upper)]
    of_known = Limits.of(
        *(np.where(n, np.nan, x) for n, x in zip(is_number, ends, strict=True))
    ).only(bound)
    limits = Limits.of(*ends).only(bound)

    def pair_at(place: tuple[int, ...]) -> tuple[Hashable, Hashable]:
        return names[place[0]], names[place[1]]

    if all(is_number) and problem.known.all():  # They must make sense though they bind nothing.
        check_limits(limits, pair_at)
    limits = Limits(*np.where(problem.known.reshape(-1, p, p).all(0), of_known, limits))
    check_limits(limits, pair_at)

    units, values = outer(spreads_of(problem.values)), problem.values
    stays = problem.known & (True if kept is None else kept)
    for *index, i, j in np.argwhere(stays & of_known.miss(values, units))[:1].tolist():
        raise NotCompletable(
            f"{member(tuple(index))}Impossible: the {'known' if kept is None else 'fixed'} entry "
            f"{names[i], names[j]!r} is a correlation of {(values / units)[*index, i, j]:.15g}, "
            f"outside its limits of {max(of_known.lower[i, j], -1):.15g} to "
            f"{min(of_known.upper[i, j], 1):.15g}. Widen them, or let the entry change."
        )
    # No correlation lies beyond ±1, so a limit there either says nothing or leaves one value.
    low, high = (
        np.where(limits.lower == -1, -np.inf, limits.lower),
        np.where(limits.upper == 1, np.inf, limits.upper),
    )
    limits = Limits(np.where(high == -1, -1, low), np.where(low == 1, 1, high))
    return replace(problem, limits=limits) if limits.exist.any() else problem


def _in_order(problem: Problem, matrix: LabelledMatrix, where: str) -> np.ndarray:
    """Another matrix's values in the problem's order, with NaN for what it leaves out."""
    (names, values), p = matrix, len(problem.names)
    if values.ndim != 2:
        raise ValueError(f"{where}: expected one matrix, got shape {values.shape}")
    by_position = names == tuple(range(p)) and set(names) != set(problem.names)
    rows = range(p) if by_position else find_nodes(names, problem.names, where)
    given = np.full((p, p), np.nan)
    given[np.ix_(rows, rows)] = values
    return given


def _on_known(problem: Problem, matrix: LabelledMatrix, default: float, where: str) -> np.ndarray:
    given, p = _in_order(problem, matrix, where), len(problem.names)
    counts = problem.known.reshape(-1, p, p).any(0) & ~np.eye(p, dtype=bool)
    return np.where(counts & ~np.isnan(given), given, default)


def _refuse(problem: Problem, where: str, values: Any, wrong: np.ndarray, expected: str) -> None:
    for i, j in np.argwhere(wrong)[:1].tolist():
        pair = problem.names[i], problem.names[j]
        raise ValueError(f"{where}: the entry {pair!r} is {values[i, j]:g}; expected {expected}")
