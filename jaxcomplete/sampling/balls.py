"""The feasible set as one unit ball per node, and the order of each ball's coordinates.

In covariance space a ball has a coordinate for each parent, and Γ[pa, j] = chol(Σ[pa, pa]) u.
In precision space it has one for each child, and (u, √Λ) is the node's row of L Λ^½. An edge's real
coordinate z is a partial correlation tanh z: u_i = tanh z_i · Π_{l < i} sech z_l.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from jaxcomplete.engine import GRAPHS_CACHED, pair, plan_of
from jaxcomplete.graphs import DAG


class Balls:
    """What the coordinates need to know of a DAG. It depends on `nodes` and `edges` alone."""

    def __init__(self, dag: DAG, space: str) -> None:
        self.plan = plan_of(dag)
        self.covariance = space == "covariance"
        step = 1 if self.covariance else -1
        #: Each node comes after the members of its ball.
        self.order = dag.topological_order[::step]
        self.rank = sorted(range(self.plan.size), key=self.order.__getitem__)
        #: The parents, or in precision space the children, in that order.
        self.members: list[list[int]] = [[] for _ in dag.nodes]
        #: `(E,)` each: the member that an edge stands for, and the node whose ball it is in.
        self.member, self.owner = dag.edge_index.T[::step]
        for member, owner in zip(self.member.tolist(), self.owner.tolist(), strict=True):
            self.members[owner].append(member)
        for members in self.members:
            members.sort(key=self.rank.__getitem__)
        self._sets = [sum(1 << member for member in members) for members in self.members]

    def edges(self, node: int) -> list[int]:
        """The edges of a node's ball, in order."""
        return [self.plan.edge_of[pair(member, node)] for member in self.members[node]]

    def covers(self, node: int, member: int) -> bool:
        """Whether the member's pivot in the block of the node's parents is its own pivot."""
        return self._sets[node] | self._sets[member] == self._sets[node]

    @cached_property
    def powers(self) -> np.ndarray:
        """`(E,)`: the Jacobian is the weight times the product of sech z to these powers."""
        uses = [0] * self.plan.size
        for node, members in enumerate(self.members):
            for member in members:
                uses[member] += not self.covariance or self.covers(node, member)
        powers = np.zeros(len(self.owner))
        for node, members in enumerate(self.members):
            powers[self.edges(node)] = uses[node] + 1 + np.arange(len(members), 0, -1)
        return powers

    @cached_property
    def weighted(self) -> bool:
        """Whether the weight is ever below 1; if not, the coordinates are independent."""
        return self.covariance and any(
            not self.covers(node, member)
            and any(self.plan.related(member, earlier) for earlier in members[:position])
            for node, members in enumerate(self.members)
            for position, member in enumerate(members)
        )

    @cached_property
    def log_envelope(self) -> float:
        """The log of the volume that the feasible set would have if every weight were 1."""
        return math.fsum(
            math.lgamma(0.5) + math.lgamma(power / 2) - math.lgamma(power / 2 + 0.5)
            for power in self.powers
        )

    @cached_property
    def chains(self) -> list[list[int]]:
        """Runs of nodes in which each has the whole family of the one before as its parents."""
        chains: list[list[int]] = []
        ending_at: dict[int, list[int]] = {}
        for node in self.order:
            chain = ending_at.pop(self._sets[node], None)
            if chain is None:
                chains.append(chain := [])
            chain.append(node)
            ending_at[self._sets[node] | 1 << node] = chain
        return chains


@lru_cache(GRAPHS_CACHED)
def balls_of(dag: DAG, space: str) -> Balls:
    return Balls(dag, space)
