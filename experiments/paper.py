"""Recompute every example and theorem of the paper: python -m experiments.paper.

The paper is Ben-David and Rajaratnam, "Positive definite completion problems for directed acyclic
graphs". Each of our values is printed beside the paper's, and the exit status is 1 on a mismatch
other than the known errata. Theorems are checked on seeded random inputs, where a row shows the
largest error of an identity, or a count. Nodes are numbered from 0 in the code, and from 1 in the
output, as in the paper.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations, zip_longest
from typing import Any

import jax
import networkx as nx
import numpy as np
from numpy.linalg import cholesky, det, eigvalsh, inv

import jaxcomplete as jc

EXACT = 1e-9


@dataclass(frozen=True)
class Check:
    """`decimals` is how many the paper prints, if it rounds. `corrected` marks an erratum."""

    claim: str
    ours: Any
    printed: Any
    decimals: int | None = None
    corrected: Any = None

    def _equals(self, other: Any) -> bool:
        ours, other = np.asarray(self.ours, float), np.asarray(other, float)
        slack = EXACT if self.decimals is None else 0.5 * 10.0**-self.decimals
        return ours.shape == other.shape and bool(np.all(np.abs(ours - other) <= slack))

    @property
    def verdict(self) -> str:
        if self.corrected is None:
            return "ok" if self._equals(self.printed) else "MISMATCH"
        return "erratum" if self._equals(self.corrected) else "MISMATCH"

    def __str__(self) -> str:
        ours, printed = _rows(self.ours), _rows(self.printed)
        head = f"{self.verdict:<9}{self.claim}"
        if len(ours) == 1:
            return f"{head}: ours {ours[0].strip()}, paper {printed[0].strip()}"
        lines = zip_longest(["ours", *ours], ["paper", *printed], fillvalue="")
        return "\n".join([head, *(f"{'':9}{a:<{max(len(ours[0]), 4)}}  | {b}" for a, b in lines)])


def _rows(value: Any) -> list[str]:
    table = np.atleast_2d(value)
    if table.dtype != bool and table.size > 1:
        table = table.round(5) + 0
    cells = [[str(x) if table.dtype == bool else f"{x:.6g}" for x in row] for row in table]
    width = max(len(cell) for row in cells for cell in row)
    return [" ".join(cell.rjust(width) for cell in row) for row in cells]


def parse(text: str) -> np.ndarray:
    return np.array([row.replace("?", "nan").split() for row in text.split(";")], float)


def numbered(*edges: str) -> jc.DAG:
    """A DAG from edges such as "21", for 2 -> 1 in the paper's numbers."""
    return jc.DAG([(int(parent) - 1, int(child) - 1) for parent, child in edges])


def weak_entries(rng: np.random.Generator, dag: jc.DAG) -> np.ndarray:
    """A completable partial matrix whose values stand for the paper's symbols."""
    gamma = np.diag(rng.uniform(1, 2, len(dag.nodes)))
    gamma[gamma == 0] = np.nan
    tails, heads = dag.edge_index.T
    gamma[tails, heads] = gamma[heads, tails] = rng.uniform(-0.5, 0.5, len(tails))
    return gamma


def completed(dag: jc.DAG, gamma: np.ndarray) -> np.ndarray:
    return np.asarray(jc.complete_covariance(dag, gamma).matrix())


def off(graph: jc.DAG | jc.Graph) -> np.ndarray:
    """The mask of the pairs that no edge joins."""
    mask = ~np.eye(len(graph.nodes), dtype=bool)
    tails, heads = graph.edge_index.T
    mask[tails, heads] = mask[heads, tails] = False
    return mask


def small_dags(most_nodes: int = 5) -> list[jc.DAG]:
    """Every DAG with up to that many nodes, once up to relabelling."""
    dags = []
    for p in range(1, most_nodes + 1):
        pairs = np.array(list(combinations(range(p), 2)), int).reshape(-1, 2)
        chosen = np.arange(2 ** len(pairs))[:, None] >> np.arange(len(pairs)) & 1
        names = np.array(list(permutations(range(p))))
        codes = chosen @ (1 << p * names[:, pairs[:, 0]] + names[:, pairs[:, 1]]).T
        _, firsts = np.unique(codes.min(axis=1), return_index=True)
        dags += [jc.DAG(pairs[chosen[n] == 1, ::-1], range(p)) for n in firsts]
    return dags


def side_by_side(dags: Sequence[jc.DAG]) -> jc.DAG:
    """One DAG with these as its components, so that one compilation serves them all."""
    edges = [((n, a), (n, b)) for n, dag in enumerate(dags) for a, b in dag.edges]
    return jc.DAG(edges, [(n, node) for n, dag in enumerate(dags) for node in dag.nodes])


def each_completes(dags: Sequence[jc.DAG], edges: np.ndarray) -> np.ndarray:
    """`(..., len(dags))` verdicts for unit diagonals, from all their edges in turn."""
    union = side_by_side(dags)
    pivots = jc.complete_covariance(union, jc.Entries(np.ones(len(union.nodes)), edges)).pivots
    starts = np.cumsum([0, *(len(dag.nodes) for dag in dags[:-1])])
    return np.logical_and.reduceat(np.asarray(pivots) > 0, starts, axis=-1)


def models(rng: np.random.Generator) -> Iterator[Check]:
    square = numbered("21", "31", "42", "43")
    gamma = weak_entries(rng, square)
    field = inv(jc.complete_maxdet(square.skeleton(), gamma).matrix())
    yield Check("Example 2.1(a), Σ⁻¹ at (1,4) and (2,3)", [field[0, 3], field[1, 2]], [0, 0])
    s, g = completed(square, gamma), gamma
    given = [inv(s)[0, 3], inv(s[1:, 1:])[0, 1]]
    yield Check("Example 2.1(b), 1 with 4 given 2 and 3, and 2 with 3 given 4", given, [0, 0])
    s32 = g[2, 3] * g[3, 1] / g[3, 3]
    s41 = g[3, 1:3] @ inv([[g[1, 1], s32], [s32, g[2, 2]]]) @ g[1:3, 0]
    yield Check("Example 3.2(a), Σ32 and Σ41", [s[2, 1], s[3, 0]], [s32, s41])

    dag = numbered("21", "51", "32", "43", "54")
    gamma = weak_entries(rng, dag)
    s, g = completed(dag, gamma), gamma
    omega = inv(s)
    error = abs(cholesky(omega)[off(dag)]).max()
    yield Check("Remark 3.2, the Cholesky factor of Σ⁻¹ off the DAG", error, 0)
    yield Check("Lemma 3.1, Σ⁻¹ off the moral graph", abs(omega[off(dag.moral_graph())]).max(), 0)
    again = jc.complete_precision(dag, omega).matrix()
    yield Check("Proposition 3.2, Σ⁻¹ from its entries on the DAG", abs(again - omega).max(), 0)
    again = completed(dag, s)
    yield Check("Proposition 3.3, Σ from its entries on the DAG", abs(again - s).max(), 0)
    yield Check("Proposition 3.3, Σ is in the model", jc.in_model(dag, s), True)

    closure = dag.perfect_closure()
    added = closure.edge_index[len(dag.edges) :] + 1
    yield Check("Example 3.3, the edges that the closure adds", added, [[5, 2], [5, 3]])
    other = np.asarray(jc.complete_via_closure(dag, gamma).matrix())
    g53 = g[4, 3] * g[3, 2] / g[3, 3]
    g52 = g53 * g[2, 1] / g[2, 2]
    yield Check("Example 3.3, Γ52 and Γ53 in the text", other[4, 1:3], [g52, g53])
    yield Check("Example 3.3, the same in Γ⁽²⁾", other[4, 1:3], [g53, g52], corrected=[g52, g53])
    yield Check("Example 3.3, the two procedures differ by", abs(other - s).max(), 0)

    gamma = weak_entries(rng, closure)
    error = abs(inv(completed(closure, gamma))[off(closure)]).max()
    yield Check("Proposition 3.1, on a perfect DAG, Σ⁻¹ off the skeleton", error, 0)
    field = inv(np.nan_to_num(gamma) + np.eye(5))
    inside = jc.in_model(closure, field)
    yield Check("Proposition 3.1, such a Σ is in the DAG's model", inside, True)
    error = abs(jc.complete_maxdet(closure.skeleton(), field).matrix() - field).max()
    yield Check("Corollaries 3.1 and 4.1, Σ from its entries on the chordal graph", error, 0)


def precision_example() -> Iterator[Check]:
    gamma = parse(
        "1 ? ? -3 ? 4; ? -1 -2 ? -5 2; ? -2 -2 -10 ? ?; -3 ? -10 56 3 ?; ? -5 ? 3 -30 ?;"
        "4 2 ? ? ? 13"
    )
    dag = jc.DAG.from_matrix(gamma)
    result = jc.complete_precision(dag, gamma)
    lower = np.eye(6)
    lower[tuple(dag.edge_index.T)] = result.coefficients
    yield Check("Example 3.1, Λ", result.pivots, [1, -1, 2, -3, -2, 1])
    printed = "1 0 0 0 0 0; 0 1 0 0 0 0; 0 2 1 0 0 0; -3 0 -5 1 0 0; 0 5 0 -1 1 0; 4 -2 0 0 0 1"
    yield Check("Example 3.1, L", lower, parse(printed))
    printed = (
        "1 0 0 -3 0 4; 0 -1 -2 0 -5 2; 0 -2 -2 -10 -10 4; -3 0 -10 56 3 -12; 0 -5 -10 3 -30 10;"
        "4 2 4 -12 10 13"
    )
    yield Check("Example 3.1, the completion", result.matrix(), parse(printed))
    yield Check("Example 3.1, completable", result.feasible, False)


def covariance_examples() -> Iterator[Check]:
    gamma = parse("1 .3 ? .4 .6; .3 1 .4 ? ?; ? .4 1 -.3 .5; .4 ? -.3 1 ?; .6 ? .5 ? 1")
    result = jc.complete_covariance(jc.DAG.from_matrix(gamma), gamma)
    yield Check("Example 3.2(b), completable", result.feasible, True)
    printed = "1 .3 .2437 .4 .6; .3 1 .4 -.12 .2; .2437 .4 1 -.3 .5; .4 -.12 -.3 1 0; .6 .2 .5 0 1"
    yield Check("Example 3.2(b), Σ", result.matrix(), parse(printed), 4)
    printed = (
        "2.353 -.567 0 -1.009 -1.298; -.567 1.327 -.476 .243 .313; 0 -.476 1.706 .455 -.758;"
        "-1.009 .243 .455 1.569 .330; -1.298 .313 -.758 .330 2.095"
    )
    yield Check("Example 3.2(b), Σ⁻¹", result.inverse(), parse(printed), 3)
    printed = (
        "1.534 0 0 0 0; -.370 1.091 0 0 0; 0 -.436 1.231 0 0; -.658 0 .369 1 0; -.846 0 -.616 0 1"
    )
    corrected = parse(printed.replace("-.616", "-.615"))
    factor = cholesky(result.inverse())
    yield Check("Example 3.2(b), R, misprinted at (5,3)", factor, parse(printed), 3, corrected)

    # The printed steps begin at node p − 1, so they accept this.
    unchecked = jc.complete_covariance(jc.DAG([], range(2)), np.diag([1.0, -1.0])).feasible
    claim = "Proposition 3.3, its steps on a negative variance at node p: completable"
    yield Check(claim, unchecked, True, corrected=False)

    gamma = parse("7 12 12 16; 12 30 28 ?; 12 28 37 32; 16 ? 32 38")
    dag = jc.DAG.from_matrix(gamma)
    result = jc.complete_covariance(dag, gamma)
    yield Check("Example 4.1, partial positive definite", jc.is_partial_pd(dag, gamma), True)
    yield Check("Example 4.1, perfect", dag.is_perfect(), False)
    yield Check("Example 4.1 and Remark 3.6, Σ42", result.matrix()[3, 1], 24.2162, 4)
    yield Check("Example 4.1, completable over the DAG", result.feasible, False)
    undirected = jc.complete_maxdet(dag.skeleton(), gamma)
    yield Check("Example 4.1, completable over its chordal graph", undirected.feasible, True)


def perfect_dags(rng: np.random.Generator) -> Iterator[Check]:
    dags = small_dags()
    perfect = [dag for dag in dags if dag.is_perfect()]
    others = [dag for dag in dags if not dag.is_perfect()]
    witnesses = [np.asarray(jc.counterexample(dag))[tuple(dag.edge_index.T)] for dag in others]
    union, edges = side_by_side(others), np.concatenate(witnesses)
    claim = f"Theorem 4.1, of the witnesses on all {len(others)} imperfect DAGs of up to 5 nodes"
    partial = jc.is_partial_pd(union, jc.Entries(np.ones(len(union.nodes)), edges))
    yield Check(f"{claim}, all are partial positive definite", partial, True)
    yield Check(f"{claim}, this many complete", each_completes(others, edges).sum(), 0)

    draws = [rng.uniform(-0.9, 0.9, (200, len(dag.edges))) for dag in perfect]
    partial = np.transpose([_cliques_hold(*pair) for pair in zip(perfect, draws, strict=True)])
    differing = np.sum(each_completes(perfect, np.hstack(draws)) != partial)
    yield Check(
        f"Corollary 3.2, on all {len(perfect)} perfect ones, of {partial.size:,} matrices "
        f"({partial.sum():,} partial positive definite), the two properties differ on",
        differing,
        0,
    )


def _cliques_hold(dag: jc.DAG, edges: np.ndarray) -> np.ndarray:
    full = np.tile(np.eye(len(dag.nodes)), (len(edges), 1, 1))
    tails, heads = dag.edge_index.T
    full[:, tails, heads] = full[:, heads, tails] = edges
    holds = np.ones(len(edges), bool)
    for clique in nx.find_cliques(nx.Graph(list(dag.edges))):
        holds &= eigvalsh(full[:, clique][:, :, clique])[:, 0] > 0
    return holds


def barrett(a: Any, b: Any, c: Any, d: Any) -> Any:
    """The paper's f, after Barrett: positive where the four-cycle has a completion."""
    return (
        ((1 - a * a) * (1 - b * b)) ** 0.5 + ((1 - c * c) * (1 - d * d)) ** 0.5 - abs(a * b - c * d)
    )


def regions(a: Any, b: Any, c: Any, d: Any) -> np.ndarray:
    """The paper's f1 to f6, on the last axis."""

    def room(x: Any, y: Any, parents: Any) -> Any:
        return (1 - x * x) * (1 - y * y) - (parents - x * y) ** 2

    one = room(c, d, a * b), room(a, d, b * c), room(a, b, c * d), room(b, c, a * d)
    two = np.minimum(room(b, c, 0), room(a, d, 0)), np.minimum(room(a, b, 0), room(c, d, 0))
    return np.stack([*one, *two], axis=-1)


def four_cycle(rng: np.random.Generator) -> Iterator[Check]:
    cycle = jc.Graph([(0, 1), (1, 3), (2, 3), (0, 2)])
    dags = list(cycle.orientations())
    yield Check("Example 4.2, acyclic orientations", len(dags), 10, corrected=14)
    point = 0.6, 0.9, 0.1, 0.9
    edges = np.vstack([point, rng.uniform(-1, 1, (2000, 4))])
    directed = each_completes(dags, np.tile(edges, len(dags)))
    undirected = np.asarray(jc.complete_maxdet(cycle, jc.Entries(np.ones(4), edges)).feasible)
    differing = np.sum(undirected != (barrett(*edges.T) > 0))
    yield Check("Example 4.2, of 2,001 verdicts, the sign of f differs on", differing, 0)
    same = np.all(directed[:, :, None] == (regions(*edges.T) > 0)[:, None], axis=0)
    yield Check("Example 4.2, each orientation has a region f1 to f6", same.any(1).all(), True)
    yield Check("Example 4.2, regions that some orientation has", same.any(0).sum(), 6)
    yield Check(f"Example 4.2, f at {point}", barrett(*point), 0.3324, 4)
    printed = [-0.01, -0.08, -0.08, -0.01, -0.17, -0.17]
    yield Check("Example 4.2, f1 to f6 there", regions(*point), printed, 2)
    yield Check("Example 4.2, orientations that complete there", directed[0].sum(), 0)
    yield Check("Example 4.2, completable over the undirected cycle", undirected[0], True)


def inverses(rng: np.random.Generator) -> Iterator[Check]:
    gamma = parse("4 -2 ? 1 ?; -2 2 ? ? -1; ? ? 3 1 -1; 1 ? 1 1 ?; ? -1 -1 ? 1")
    dag = jc.DAG.from_matrix(gamma)
    result = jc.complete_covariance(dag, weak_entries(rng, dag))
    sigma, determinant = np.asarray(result.matrix()), np.exp(-result.logdet)

    def compare(name: str, above: list[list[int]], below: list[list[int]]) -> Iterator[Check]:
        total, ratio = np.zeros((5, 5)), 1.0
        for sign, sets in ((1, above), (-1, below)):
            for block in (np.ix_(nodes, nodes) for nodes in sets):
                total[block] += sign * inv(sigma[block])
                ratio /= det(sigma[block]) ** sign
        yield Check(f"{name}, the formula for Σ⁻¹ errs by", abs(result.inverse() - total).max(), 0)
        yield Check(f"{name}, det Σ⁻¹", determinant, ratio)

    yield from compare("Lemma 5.1 with S = {2, 4}", [[0, 1, 3], [1, 2, 3, 4]], [[1, 3]])
    parents = [list(nodes) for nodes in dag.parent_index]
    yield from compare("Proposition 5.1", [[j, *pa] for j, pa in enumerate(parents)], parents)

    a, b, c, d, e = r = rng.uniform(-0.6, 0.6, 5)  # Σ12, Σ14, Σ25, Σ34, Σ35
    x, y, z = 1 / (1 - a * a - b * b), 1 / (1 - c * c), 1 / (1 - d * d - e * e)
    printed = [
        [x, -a * x, 0, -b * x, 0],
        [-a * x, (1 - b * b) * x + y - 1, 0, a * b * x, -c * y],
        [0, 0, z, -d * z, -e * z],
        [-b * x, a * b * x, -d * z, (1 - a * a) * x + (1 - e * e) * z - 1, d * e * z],
        [0, -c * y, -e * z, d * e * z, (1 - d * d) * z + y - 1],
    ]
    result = jc.complete_covariance(dag, jc.Entries(np.ones(5), r))
    yield Check("Example 5.1(a), Σ⁻¹", result.inverse(), printed)
    yield Check("Example 5.1(a), det Σ⁻¹", np.exp(-result.logdet), x * y * z)

    result = jc.complete_covariance(dag, gamma)
    text = "4 -2 0 1 1; -2 2 1 0 -1; 0 1 3 1 -1; 1 0 1 1 0; 1 -1 -1 0 1"
    yield Check("Example 5.1(b), Σ", result.matrix(), parse(text))
    text = "1 1 0 -1 0; 1 2 0 -1 1; 0 0 1 -1 1; -1 -1 -1 3 -1; 0 1 1 -1 3"
    yield Check("Example 5.1(b), Σ⁻¹", result.inverse(), parse(text))
    result = jc.complete_covariance(dag, gamma / np.sqrt(np.outer(np.diag(gamma), np.diag(gamma))))
    yield Check("Example 5.1(b), Γ₀", result.entries.edges, [-0.71, 0.5, -0.71, 0.58, -0.58], 2)
    text = (
        "4 2.83 0 -2 0; 2.83 4 0 -1.41 1.41; 0 0 3 -1.73 1.73; -2 -1.41 -1.73 3 -1;0 1.41 1.73 -1 3"
    )
    yield Check("Example 5.1(b), Σ₀⁻¹", result.inverse(), parse(text), 2)


def checks() -> Iterator[Check]:
    rng = np.random.default_rng(0)
    yield from models(rng)
    yield from precision_example()
    yield from covariance_examples()
    yield from perfect_dags(rng)
    yield from four_cycle(rng)
    yield from inverses(rng)


def report(found: Iterable[Check]) -> int:
    """Print the checks as they come, and return the exit status."""
    verdicts = []
    for check in found:
        print(check, flush=True)
        verdicts.append(check.verdict)
    agree, errata, wrong = map(verdicts.count, ("ok", "erratum", "MISMATCH"))
    print(f"\n{agree} agree, {errata} known errata, {wrong} mismatches")
    return int(wrong > 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(report(checks()))
