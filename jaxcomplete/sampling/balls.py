"""The feasible set as one unit ball per node, the order of each ball's edges, and those held.

In covariance space a ball has a coordinate for each parent, and Γ[pa, j] = chol(Σ[pa, pa]) u.
In precision space it has one for each child, and (u, √Λ) is the node's row of L Λ^½. An edge's real
coordinate z is a partial correlation tanh z: u_i = ρ · tanh z_i · Π_{l < i} sech z_l.

The radius ρ is 1 unless some edges into the node are given. Those come first in the ball, fix their
part of u, and leave the others a ball of radius ρ.

The Jacobian holds each parent's deviation given the earlier parents. Where those include the first
n members of the parent's own ball, that is at most ρ Π_{i ≤ n} sech z_i. Such bounds go into
`powers`, and what they leave is the weight, which is at most 1.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, partial
from itertools import combinations, takewhile
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomplete.compiler import batch_shape
from jaxcomplete.completion import complete_in_space
from jaxcomplete.engine import pair, plan_of
from jaxcomplete.graphs import DAG, Graph, pair_positions
from jaxcomplete.inputs import (
    GRAPHS_CACHED,
    Entries,
    Refusal,
    Space,
    as_numbers,
    by_structure,
    check_dag,
)
from jaxcomplete.numerics import loops
from jaxcomplete.runtime import is_traced, on_each_device, pruned

#: Entries must stay feasible with this many eps off their diagonal, so that neither the order of
#: the arithmetic that later judges them matters, nor a GPU's division, which is good to 2 ulp.
SLACK = 8
#: The members that fail are moved in groups, this many to the batch, so that few cost little.
_GROUPS = 32


class Bound(NamedTuple):
    """An upper bound on the deviation of one parent of a node, given the earlier parents."""

    #: How many leading members of that parent's own ball are among the earlier parents. None if the
    #: ball gives no bound, as when one of its held members is not among them.
    length: int | None
    #: Whether the bound always holds with equality.
    exact: bool


class Balls:
    """What the coordinates need to know of a DAG. It holds no names.

    `given` holds positions in `edges`. With `for_draws`, each ball's order is chosen to raise the
    weights. Otherwise it is the topological order, which `constrain` promises.
    """

    def __init__(self, dag: DAG, space: Space, given: tuple[int, ...], for_draws: bool) -> None:
        self.plan, self.given, self.for_draws = plan_of(dag), given, for_draws
        self.covariance, self.space = space == "covariance", space
        step = 1 if self.covariance else -1
        #: Each node comes after the members of its ball.
        self.order = dag.topological_order[::step]
        self.rank = sorted(range(self.plan.size), key=self.order.__getitem__)
        #: `(E,)` each: the member that an edge stands for, and the node whose ball it is in.
        self.member, self.owner = dag.edge_index.T[::step]
        #: The positions of the edges that have coordinates.
        self.free = np.setdiff1d(np.arange(len(self.owner)), given).astype(np.int32)
        #: Each node's members, sorted by `rank`: its parents, or in precision space its children.
        neighbours = self.plan.parents if self.covariance else self.plan.children
        self.in_order = [sorted(members, key=self.rank.__getitem__) for members in neighbours]
        self._sets = [set(members) for members in self.in_order]
        self._given_pairs = {pair(*self.plan.edges[edge]) for edge in given}
        #: Each node's held members: those whose edges to it are given.
        self.held: list[list[int]] = [[] for _ in dag.nodes]
        for edge in sorted(given, key=lambda edge: self.rank[self.member[edge]]):
            self.held[self.owner[edge]].append(int(self.member[edge]))
        #: The members in the order of the ball's coordinates.
        self.members = self._ordered() if given or for_draws else self.in_order

    def edges(self, node: int) -> list[int]:
        """The edges of a node's ball, in order."""
        return [self.plan.edge_of[pair(member, node)] for member in self.members[node]]

    def covers(self, node: int, member: int) -> bool:
        """Whether the member's pivot in the block of the node's parents is its own pivot."""
        return self._sets[member] <= self._sets[node]

    def _ordered(self) -> list[list[int]]:
        """For draws, the members that most children of the node share go first, then the latest."""
        ordered = []
        for node, (members, held) in enumerate(zip(self.in_order, self.held, strict=True)):
            rest = [member for member in members if member not in held]
            if self.for_draws:
                children = self.plan.children[node]
                shared = {a: sum(a in self._sets[child] for child in children) for a in rest}
                rest = sorted(rest, key=shared.__getitem__)[::-1]
            ordered.append(held + rest)
        return ordered

    def has_fixed_radius(self, node: int) -> bool:
        """Whether the given entries alone decide the block of the held parents, and so ρ."""
        return all(
            pair(a, b) in self._given_pairs or not self.plan.related(a, b)
            for a, b in combinations(self.held[node], 2)
        )

    @cached_property
    def with_radius(self) -> list[int]:
        """The nodes that have given edges, parents first."""
        return [node for node in self.order if self.held[node]]

    @cached_property
    def bounds(self) -> list[dict[int, Bound]]:
        """For each node, by parent in topological order. A node with no free edge needs none."""
        return [self._bounds_at(node) for node in range(self.plan.size)]

    def _bounds_at(self, node: int) -> dict[int, Bound]:
        members, held = self.in_order[node], self.held[node]
        if len(held) == len(members):
            return {}
        bounds = {a: self._bound(node, a, members[:n]) for n, a in enumerate(members)}
        # The Jacobian is divided by the determinant of the held block's factor, which is at least
        # the product of the held parents' deviations. So that ratio can go into the weight instead.
        is_tight = len(held) < 2 or all(bound.exact for bound in bounds.values())
        if self.for_draws and not (self.has_fixed_radius(node) and is_tight):
            bounds |= dict.fromkeys(held, Bound(None, False))
        return bounds

    def _bound(self, node: int, member: int, earlier: list[int]) -> Bound:
        own = self.members[member]
        if not self.covariance or self.covers(node, member):
            return Bound(len(own), True)
        first = list(takewhile(self._sets[node].__contains__, own)) if self.for_draws else []
        if len(first) < len(self.held[member]):
            return Bound(None, not any(self.plan.related(member, a) for a in earlier))
        others = set(earlier).difference(first)
        exact = not any(self.plan.related(a, b) for a in others for b in (member, *first))
        return Bound(len(first), exact)

    def divides_by_constant(self, node: int) -> bool:
        """Whether the held block's factor is kept out of the weight."""
        bounds = self.bounds[node]
        counted = any(bounds[a] != Bound(None, False) for a in self.held[node])
        return counted and self.has_fixed_radius(node)

    @cached_property
    def uses(self) -> list[np.ndarray]:
        """For each node and each n, how many bounds hold the first n members of its ball."""
        counts = [np.zeros(len(members) + 1) for members in self.members]
        for bounds in self.bounds:
            for member, (length, _) in bounds.items():
                if length is not None:
                    counts[member][length] += 1
        return [np.cumsum(each[::-1])[::-1] for each in counts]

    @cached_property
    def powers(self) -> np.ndarray:
        """For each free edge: the Jacobian holds its sech z to this power."""
        powers = np.zeros(len(self.owner))
        for node, members in enumerate(self.members):
            powers[self.edges(node)] = self.uses[node][1:] + 1 + np.arange(len(members), 0, -1)
        return powers[self.free]

    @cached_property
    def radius_powers(self) -> np.ndarray:
        """For each node `with_radius`: the Jacobian holds its ρ to this power."""
        sizes = ((node, len(self.held[node])) for node in self.with_radius)
        return np.array([len(self.members[j]) - held + self.uses[j][held] for j, held in sizes])

    @cached_property
    def fixed_radii(self) -> np.ndarray:
        return np.array([self.has_fixed_radius(node) for node in self.with_radius], bool)

    @cached_property
    def weighted(self) -> bool:
        """Whether the weight is ever below 1; if not, the coordinates are independent."""
        exact = all(bound.exact for bounds in self.bounds for bound in bounds.values())
        return not (exact and self.fixed_radii.all())


@by_structure()
def balls_of(dag: DAG, space: Space, given: tuple[int, ...]) -> Balls:
    return Balls(dag, space, given, for_draws=False)


@by_structure()
def balls_for_draws(dag: DAG, space: Space, given: tuple[int, ...]) -> Balls:
    """The balls, with their coordinates ordered to make rejection rare.

    The topological order is kept if it rejects nothing, so that seeded draws stay as they are.
    """
    plain = balls_of(dag, space, given)
    return Balls(dag, space, given, for_draws=True) if plain.weighted else plain


#: From an edge, in either direction, to its correlation.
Given: TypeAlias = Mapping[tuple[Any, Any], ArrayLike]


class NoRoom(Refusal):
    """The given entries admit no completion."""


class NoRoomFound(NoRoom):
    """The given entries may admit a completion, but no proposal left room for them."""


@lru_cache(GRAPHS_CACHED)
def given_first(dag: DAG, given: tuple[int, ...]) -> DAG:
    """A DAG with the same law and the same order of edges, that leaves the given ones room.

    On a complete DAG any order of the nodes will do, and a chordal pattern has a perfect one.
    """
    p = len(dag.nodes)
    if len(dag.edges) < p * (p - 1) // 2 or balls_of(dag, "covariance", given).fixed_radii.all():
        return dag
    pattern = Graph([dag.edges[edge] for edge in given], dag.nodes)
    return dag.skeleton()._oriented(pattern._order) if pattern.is_chordal() else dag


def check_given(dag: DAG, given: Given | None, space: str) -> tuple[tuple[int, ...], list[Any]]:
    """Check all three, and give the positions of the given edges in order, and their values."""
    check_dag(dag, space)
    if given is None:
        return (), []
    if not hasattr(given, "items"):
        kind = type(given).__name__
        raise TypeError(f"given must map edges to correlations, as {{('a', 'b'): 0.0}}, got {kind}")
    found: dict[int, Any] = {}
    for (key, value), ends in zip(
        given.items(), pair_positions(dag.nodes, given.keys(), "given"), strict=True
    ):
        if (edge := plan_of(dag).edge_of.get(pair(*ends))) is None:
            raise ValueError(
                f"given has the key {key!r}, which is no edge of the DAG; add that edge"
            )
        value = as_numbers(value, f"given[{key!r}]")
        if not (is_traced(value) or value.ndim or abs(value) < 1):
            raise NoRoom(f"given[{key!r}] is {value}, and a correlation lies between -1 and 1")
        if edge in found and (is_traced([value, found[edge]]) or np.any(value != found[edge])):
            raise ValueError(f"given has the edge {key!r} twice, once in each direction")
        found[edge] = value
    if found and space != "covariance":
        raise ValueError("given holds correlations, so it needs space='covariance'")
    return tuple(sorted(found)), [found[edge] for edge in sorted(found)]


def stacked(values: list[Any], dtype: np.dtype, *, scalars: bool = False) -> Any:
    """`(..., G)`. It stays on the host unless a value is traced."""
    if scalars and any(map(np.ndim, values)):
        raise ValueError("for draws, each value of given must be one number; use jax.vmap for more")
    xp: Any = jnp if is_traced(values) else np
    arrays = xp.broadcast_arrays(*(xp.asarray(value, dtype) for value in values))
    return xp.stack(arrays, -1) if values else np.zeros(0, dtype)


def with_given(balls: Balls, free: Array, given: Any) -> Array:
    """`(..., E)`, from the values at the free edges and at the given ones."""
    if not balls.given:
        return free
    batch = batch_shape([free, given])
    parts = [jnp.broadcast_to(part, (*batch, part.shape[-1])) for part in (free, given)]
    return jnp.concatenate(parts, -1)[..., np.argsort(np.append(balls.free, balls.given))]


def with_unit_diagonal(dag: DAG, edges: Array) -> Entries:
    return Entries(jnp.ones_like(edges, shape=(*edges.shape[:-1], len(dag.nodes))), edges)


def is_inside(dag: DAG, space: Space, diagonal: Array, edges: Array) -> Array:
    """Whether the entries complete, both with the slack and without."""
    lowered = diagonal * (1 - SLACK * float(jnp.finfo(edges.dtype).eps))
    both = lax.stop_gradient([Entries(diagonal, edges), Entries(lowered, edges)])
    first, second = pruned(lambda: [complete_in_space(dag, each, space).feasible for each in both])
    return first & second


def keep_feasible(
    dag: DAG,
    space: Space,
    entries: Entries,
    fails: Array,
    capped: Callable[..., Array] | None = None,
    *sources: Array,
    may_scale: bool = True,
) -> Array:
    """The edges, with each member that `fails` moved just inside. It keeps its derivative.

    To reject it would change the law: at η = 0.1, a fifth of all pivots are below float32's eps.
    `capped(cap, *sources)` gives the edges again, with a cap on sinh of the coordinates.
    """
    if not entries.edges.size:
        return entries.edges

    def of_share(fails: Array, *arrays: Array) -> Array:
        def rows(array: Array) -> Array:
            size = array.shape[-1]
            return jnp.broadcast_to(array, (*fails.shape[:-1], size)).reshape(fails.size, size)

        def move_some(state: tuple[Array, Array]) -> tuple[Array, Array]:
            moved, left = state
            some = jnp.flatnonzero(left, size=-(-left.size // _GROUPS), fill_value=left.argmax())
            diagonal, edges, *rest = (rows(each)[some] for each in arrays)
            with_cap = capped and (lambda cap: capped(cap, *rest))
            passes = partial(is_inside, dag, space, diagonal)
            found = shrunk(passes, edges, with_cap, may_scale)
            return moved.at[some].set(found), left.at[some].set(False)

        start = rows(arrays[1]), fails.ravel()
        return loops.while_loop(lambda x: x[1].any(), move_some, start)[0].reshape(arrays[1].shape)

    fixed = lax.stop_gradient((*entries, *sources))
    return on_each_device(of_share, fails[..., None], *fixed) + (entries.edges - fixed[1])


def shrunk(passes: Any, edges: Array, capped: Any = None, may_scale: bool = True) -> Array:
    """For each member of `(..., E)`, the first of ever larger steps inward that `passes`.

    A step is a factor on the edges, or a cap on sinh of the coordinates. A factor is enough where
    the feasible set is convex, and moves the entries least. But it would move given entries too.
    """
    steps, distance = [(1.0, math.inf)], 2 * SLACK * float(jnp.finfo(edges.dtype).eps)
    while distance < 1:
        steps += [(1 - distance, math.inf)] * may_scale
        steps += [(1.0, math.sqrt(1 / distance - 1))] * bool(capped)
        distance *= 4
    steps += [(0.0, math.inf)] * may_scale

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (step, best, done), trial = state, edges
        factor, cap = jnp.array(steps, edges.dtype)[step]
        if capped:
            trial = lax.cond(cap < jnp.inf, lambda: capped(cap), lambda: edges)
        is_new = passes(factor * trial) & ~done
        return step + 1, jnp.where(is_new[..., None], factor * trial, best), done | is_new

    start = jnp.int32(0), edges, jnp.isnan(edges).any(-1)
    return loops.while_loop(lambda now: (now[0] < len(steps)) & ~now[2].all(), attempt, start)[1]
