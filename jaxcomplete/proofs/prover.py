"""Decides boxes around one matrix: the whole box, a search for a witness, then branch and bound."""

from dataclasses import dataclass, field
from decimal import Context, Decimal, localcontext

import jax
import numpy as np
from jax import Array

from jaxcomplete.compiler import SUM, map_lanes
from jaxcomplete.engine import factorize, holds, plan_of
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Status, as_count, graph_jit, near_unit, per_edge
from jaxcomplete.numerics import PROGRESS
from jaxcomplete.proofs import enclosures
from jaxcomplete.runtime import on_host

#: Matrices and pieces are taken so many at a time, so that one compilation serves.
_BATCH = 128
#: The search for a witness takes so many steps, for so many nodes at a time.
_STEPS, _NODES = 6, 16
#: The budget counts pieces of so many terms; compiling for a node costs as much as so many pieces.
_PLAIN_TERMS, _COMPILATION = 40_000, 5_000
_MAX_BOXES, _MOST_WAITING_VALUES, _MOST_TRIALS = 300_000, 1 << 25, 200
_EPS = float(np.finfo(float).eps)
_CAUSES = {
    "max_boxes": "the budget of boxes ran out. Raise it, or shrink the box",
    "memory": "too many pieces of the box were waiting to be proved. Shrink the box",
    "rounding": "rounding hides the answer, and more boxes would not help. Shrink the box slightly",
}


@dataclass(frozen=True, eq=False)
class Certificate:
    """What `certify` found of a box. It is true only if the box is proved.

    Attributes:
        dag: the `DAG`.
        status: `Status.OK` for a proof, `NOT_POSITIVE` for a witness, or `UNDECIDED`.
        proved: whether every matrix in the box is proved to complete.
        witness: `Entries` inside the box that do not complete; or None.
        node: the position in `dag.nodes` of the node that fails or is left open, or −1.
        boxes: how many pieces were tried, of which the whole box is the first.
        stopped_by: what left it undecided: `"max_boxes"`, `"memory"` or `"rounding"`; or None.
    """

    dag: DAG = field(repr=False)
    status: Status
    proved: bool
    witness: Entries | None
    node: int
    boxes: int
    stopped_by: str | None = None

    def __bool__(self) -> bool:
        return self.proved

    def explain(self) -> str:
        """The verdict in words."""
        if self.proved:
            return "Proved: every matrix in the box completes."
        name = self.dag.nodes[self.node]
        if self.stopped_by:
            return f"Undecided at {name!r}: {_CAUSES[self.stopped_by]}."
        return f"Not every matrix in the box completes: the witness fails at {name!r}."


class Prover:
    """For finite NumPy entries, with float64 on. Inside, each variable is scaled to about 1."""

    def __init__(self, dag: DAG, entries: Entries, space: str, max_boxes: int | None) -> None:
        self._dag, self._entries, self._space, self._plan = dag, entries, space, plan_of(dag)
        self._recursion = enclosures.recorded(self._plan, space)
        scaled, units = near_unit(dag, entries)
        self._diagonal, self._centre = map(np.asarray, scaled)
        self._units, self._boxes = per_edge(dag, units), 1
        self._budget = as_count(_MAX_BOXES if max_boxes is None else max_boxes, "max_boxes") - 1.0
        #: What one piece costs, at each node split so far. The sum is limited, as each compiles.
        self._prices, self._most_prices = dict[int, float](), 4 + self._budget / _COMPILATION
        self._order = np.array(self._plan.order[:: 1 if space == "covariance" else -1])

    def limits(self, radius: np.ndarray) -> np.ndarray:
        """`(2, E)`, rounded inward, so that a witness is inside the box."""
        return np.nextafter(np.outer([-1, 1], radius) + self._entries.edges, self._entries.edges)

    def certify(self, limits: np.ndarray) -> Certificate:
        """As `decide`, but a witness goes no further than a correlation of ±1, which fails too."""
        found = self.decide(limits)
        if found.witness is None:
            return found
        one = np.sqrt(self._diagonal[self._dag.edge_index].prod(1).clip(0))
        # If rounding hides that ±1 is singular, it takes a little more.
        for reach in np.maximum([one, one * (1 + 1e-9)], abs(self._centre)):
            point = np.clip(found.witness.edges / self._units, -reach, reach)
            if (nearer := self._deepest(point[None])) is not None:
                return nearer
        return found

    def decide(
        self, limits: np.ndarray, proved: np.ndarray | None = None, share: float = 1
    ) -> Certificate:
        """Spend up to a share of the budget. Nodes marked as `proved` are skipped; more get marked.

        A witness lies within the limits, and a proof reaches a few roundings beyond them.
        """
        if (failure := self._deepest(self._centre[None])) is not None:
            return failure
        proved = np.zeros(self._plan.size, bool) if proved is None else proved
        box = np.clip(limits / self._units, -4, 4)  # An edge fails before it reaches ±2.
        beyond = 16 * _EPS * (abs(box) + abs(self._centre)) + np.finfo(float).tiny / self._units
        outer, reserve = box + [[-1], [1]] * beyond, self._budget * (1 - share)
        signs = self._prove_whole(outer, proved)
        nodes = self._order[~proved[self._order]].tolist()
        for first in range(0, len(nodes), _NODES):
            if (failure := self._descend(box, nodes[first : first + _NODES], signs)) is not None:
                return failure
        for node in nodes:
            if (unproved := self._prove_pieces(node, box, outer, reserve)) is not None:
                return unproved
            proved[node] = True
        return self._verdict(Status.OK, -1)

    def bracket(self, scale: np.ndarray, tolerance: float) -> tuple[float, float, Entries | None]:
        """The safe radius. Try just below the nearest witness, or bisect below an undecided one."""
        low, high, undecided, witness, moves = 0.0, np.inf, np.inf, None, scale > 0
        radius, proved_to = 4 * (self._units / scale)[moves].min(), np.zeros(self._plan.size)
        for _ in range(_MOST_TRIALS):
            proved = proved_to >= radius
            found = self.decide(self.limits(radius * scale), proved, share=1 / 2)
            proved_to[proved] = np.maximum(proved_to[proved], radius)
            if found.witness is None:
                low, undecided = (radius, undecided) if found.proved else (low, radius)
            else:
                witness = self._drawn_in(found.witness, tolerance)
                high = float((abs(witness.edges - self._entries.edges) / scale)[moves].max())
            aim = high * (1 - max(0.99 * tolerance, 16 * _EPS))
            if low >= min(aim, undecided * (1 - tolerance / 2)):
                break
            radius = aim if aim < undecided else (low + undecided) / 2
        return float(low) * (1 - 2 * _EPS), high * (1 + 4 * _EPS), witness

    def _prove_whole(self, box: np.ndarray, proved: np.ndarray) -> dict[int, np.ndarray]:
        """Mark the nodes that need no splitting. For the others, give the worst block's signs."""
        plan, signs = self._plan, {}
        program = enclosures.enclosure(plan, self._space, None)
        parts = self._diagonal, *_as_radii(*box)
        centres, radii, _ = map(np.asarray, map_lanes(program, *jax.device_put(parts)))
        if self._space == "precision":
            proved |= centres > radii
            return {}
        with on_host():
            for node in (node for node in plan.order[::-1] if not proved[node]):
                members, slots = enclosures.family_tables(plan)[node]
                own, inside = self._diagonal[members], set(members.tolist())
                blocks = enclosures.extreme_blocks(own, centres[slots], radii[slots])
                pivots = enclosures.block_pivots(blocks, enclosures.lowering(own))
                signs[node] = enclosures.rohn_signs(len(own))[pivots.min(1).argmin()]
                if holds(pivots).all():  # and so are the blocks inside this one
                    proved[[a for a in inside if inside.issuperset(plan.parents[a])]] = True
        return signs

    def _descend(self, box: np.ndarray, nodes: list[int], worst: dict) -> Certificate | None:
        """Follow each node's pivot downhill from corner to corner, from several starts."""
        signs = np.random.default_rng(0).choice([-1, 1], (_BATCH, self._plan.size))
        for lane, node in enumerate(nodes):
            signs[lane, self._plan.family(node)] = worst.get(node, 0)
        slopes, points = per_edge(self._dag, signs), []
        for _ in range(_STEPS):
            points.append(np.select([slopes > 0, slopes < 0], box, self._centre))
            slopes = self._pivots(points[-1], nodes)[1]
        # The later steps move only the edges that matter, so they win a tie.
        return self._deepest(np.concatenate(points[::-1]))

    def _prove_pieces(
        self, node: int, box: np.ndarray, outer: np.ndarray, reserve: float
    ) -> Certificate | None:
        """None for a proof, which assumes that all earlier pivots are positive on the box."""
        plan, space, waiting = self._plan, self._space, [outer]
        if self._budget < reserve + 1:
            return self._undecided(node, "max_boxes")
        price = max(enclosures.piece_cost(plan, space, node) / _PLAIN_TERMS, 1)
        if sum((self._prices | {node: price}).values()) > self._most_prices:
            return self._undecided(node, "max_boxes")
        self._prices[node] = price
        # The pivot is concave in edges from parents (precision: to children): try both ends.
        is_concave = plan.edge_index[:, int(space == "covariance")] == node
        while waiting:
            count = min(_BATCH, len(waiting), int((self._budget - reserve) / price))
            if count <= 0 or len(waiting) * outer.size > _MOST_WAITING_VALUES:
                return self._undecided(node, "memory" if count > 0 else "max_boxes")
            self._boxes, self._budget = self._boxes + count, self._budget - count * price
            PROGRESS.debug("%s pieces of the box tried", f"{self._boxes:,}")
            pieces = np.resize([waiting.pop() for _ in range(count)], (_BATCH, *outer.shape))
            centre, radius = _as_radii(pieces[:, 0], pieces[:, 1])
            found = enclosures.pivot_bounds(self._dag, space, node, self._diagonal, centre, radius)
            (bounds, is_proved), (slopes, losses) = jax.device_get(found)
            left = np.flatnonzero(~is_proved[:count])
            left = left[np.argsort(-bounds[left])]  # depth first, and the lowest bound next
            corners = np.clip(centre - np.sign(np.nan_to_num(slopes)) * radius, *box)[left]
            if len(left) and (failure := self._deepest(corners)) is not None:
                return failure
            # Split the edge whose width costs the bound most. Two ends gain more than two halves.
            doubts = (abs(losses) * radius * (radius > 64 * _EPS) * (1 + is_concave))[left]
            if not (doubts > 0).any(1).all():
                return self._undecided(node, "rounding")
            edges = np.nan_to_num(doubts).argmax(1)
            halves, at = pieces[left, None].repeat(2, 1), np.arange(len(left))
            for side in 0, 1:
                ends = np.where(is_concave[edges], pieces[left, side, edges], centre[left, edges])
                halves[at, side, 1 - side, edges] = ends
            waiting.extend(halves.reshape(-1, *outer.shape))
        return None

    def _drawn_in(self, witness: Entries, tolerance: float) -> Entries:
        """The witness, moved along the line to the centre for as long as it fails."""
        inside, outside, change = 0.0, 1.0, witness.edges / self._units - self._centre
        while outside - inside > max(tolerance / 100, 1e-13) * outside and outside > _EPS**2:
            shares = np.linspace(inside, outside, _BATCH)
            points = self._centre + shares[:, None] * change
            first = max(int(np.argmin((self._pivots(points, [0])[0] > 0).all(1))), 1)
            nearer = self._deepest(points[first, None])
            if nearer is None or nearer.witness is None:
                break
            (inside, outside), witness = shares[first - 1 : first + 1], nearer.witness
        return witness

    def _deepest(self, points: np.ndarray) -> Certificate | None:
        """The matrix whose first failing pivot is lowest, if it also fails at 80 digits."""
        batches = np.split(points, range(_BATCH, len(points), _BATCH))
        pivots = np.concatenate([self._pivots(each, [0])[0] for each in batches])[:, self._order]
        first = np.argmin(pivots > 0, 1)
        best = np.argmin(np.nan_to_num(pivots[np.arange(len(points)), first]))
        if (pivots[best] > 0).all():
            return None
        with localcontext(Context(prec=80, traps=[])):
            x = list(map(Decimal, [0, 1, *self._diagonal.tolist(), *points[best].tolist()]))
            for kind, parts in self._recursion.operations:
                terms = (Decimal(k) * x[a] * x[b] for k, a, b in parts)
                x.append(sum(terms, x[0]) if kind == SUM else x[parts[0]] / x[parts[1]])
            if all(x[slot] > 0 for slot in self._recursion.outputs[0]):
                return None
        (diagonal, edges), moved = self._entries, points[best] != self._centre
        witness = Entries(diagonal, np.where(moved, points[best] * self._units, edges))
        return self._verdict(Status.NOT_POSITIVE, int(self._order[first[best]]), witness)

    def _pivots(self, points: np.ndarray, nodes: list[int]) -> list[np.ndarray]:
        lanes = np.resize(points, (_BATCH, points.shape[1])), np.resize(nodes, _BATCH)
        results = _pivots_and_slopes(self._dag, self._space, self._diagonal, *lanes)
        return [np.asarray(each)[: len(points)] for each in results]

    def _verdict(self, status: Status, node: int, witness: Entries | None = None) -> Certificate:
        return Certificate(self._dag, status, status == Status.OK, witness, node, self._boxes)

    def _undecided(self, node: int, cause: str) -> Certificate:
        return Certificate(self._dag, Status.UNDECIDED, False, None, node, self._boxes, cause)


def _as_radii(low: np.ndarray, high: np.ndarray) -> tuple:
    centre = (low + high) / 2
    return centre, np.maximum(high - centre, centre - low)


@graph_jit("space")
def _pivots_and_slopes(dag: DAG, space: str, diagonal: Array, edges: Array, nodes: Array) -> tuple:
    """All pivots of each matrix, and the gradient of one."""
    pivots, pull = jax.vjp(lambda x: factorize(plan_of(dag), space, diagonal, x)[0], edges)
    return pivots, pull(jax.nn.one_hot(nodes, len(diagonal), dtype=pivots.dtype))[0]
