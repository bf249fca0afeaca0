"""The greatest determinant on a pattern that is not chordal: sweeps, then Newton's method."""

from functools import partial
from typing import NamedTuple

from jax import Array, block_until_ready

from jaxcomplete.compiler import Kernel, LibraryCall, is_on_host, map_lanes, xp
from jaxcomplete.graphs import Graph
from jaxcomplete.inputs import (
    Entries,
    Status,
    all_finite,
    broadcast_entries,
    graph_jit,
    is_traced,
    near_unit,
)
from jaxcomplete.patterns.maxdet.dual_newton import (
    PrimalDual,
    maximize_determinant,
    suits_newton,
    system_of,
    with_derivatives,
)
from jaxcomplete.patterns.maxdet.known_blocks import check_blocks, screening_blocks
from jaxcomplete.patterns.maxdet.regression_sweeps import sweep_to_maximum, sweeps_of
from jaxcomplete.patterns.pattern_inputs import as_stack

MAX_STEPS, _SWEEPS_PER_STEP = 200, 10


class Iterated(NamedTuple):
    """The arrays of a `MaxDetCompletion`."""

    entries: Entries
    feasible: Array
    status: Array
    logdet: Array
    steps: Array
    block: Array
    point: PrimalDual


def iterate(graph: Graph, entries: Entries, max_steps: int = MAX_STEPS) -> Iterated:
    run = partial(_by_iteration, graph, entries, max_steps, sweeps=sweeps_of(graph) is not None)
    # On concrete input, try the sweeps alone. If they succeed, Newton's method is never compiled.
    if run.keywords["sweeps"] and not is_traced(run.args):
        result = run(newton=False)
        if not is_traced(result) and block_until_ready(result.feasible).all():
            return result
        if is_on_host() and suits_newton(graph) and not result.feasible.any():
            return run(sweeps=False, newton=True)
    return run(newton=True)


@graph_jit("sweeps", "newton")
def _by_iteration(
    graph: Graph, entries: Entries, max_steps: int, sweeps: bool, newton: bool
) -> Iterated:
    """Run the sweeps, Newton's method, or both in turn.

    With `newton`, a matrix that the sweeps did not solve has its known blocks checked, and then
    gets Newton's method if the pattern is small enough.
    """
    entries, p = broadcast_entries(entries), len(graph.nodes)
    scaled, units = near_unit(graph, entries)
    fixed, batch = xp.stop_gradient(scaled), entries.diagonal.shape[:-1]
    steps_allowed = xp.asarray(max_steps, scaled.edges.dtype)[None]
    swept = xp.zeros(1, scaled.edges.dtype)
    if sweeps:
        verdict, *solution = _sweep(graph, fixed, steps_allowed)
        swept = (verdict[..., :1] == int(Status.OK)).astype(swept.dtype)
    if newton:
        rest = _newton(graph, fixed, steps_allowed, swept)
        if sweeps:
            pairs = zip([verdict, *solution], rest, strict=False)
            rest = [*(xp.where(swept > 0, a, b) for a, b in pairs), *solution[len(rest) - 1 :]]
        verdict, *solution = rest
    point = PrimalDual(*(flat.reshape(*batch, p, p) for flat in solution))
    status, block, steps = (verdict[..., n].astype(xp.int32) for n in range(3))
    status = xp.where(all_finite(entries, batch), status, int(Status.INVALID_INPUT))
    block = xp.where(status == int(Status.INVALID_INPUT), -1, block)
    feasible = status == int(Status.OK)
    point, logdet = with_derivatives(graph, scaled, feasible, point, verdict[..., 3])
    logdet += 2 * xp.sum(xp.log(units), axis=-1)
    logdet = xp.where(feasible, logdet, xp.nan)
    return Iterated(entries, feasible, status, logdet, steps, block, point)


def _sweep(graph: Graph, scaled: Entries, max_steps: Array) -> list[Array]:
    """The verdict (status, failing block, Newton steps, log determinant) and the solution."""
    plan, p = sweeps_of(graph), len(graph.nodes)
    assert plan is not None
    most = _SWEEPS_PER_STEP * max_steps
    if suits_newton(graph):
        most = xp.minimum(most, float(plan.worth_on_host if is_on_host() else plan.worth))
    call = LibraryCall(sweep_to_maximum, (graph,), (p, len(graph.edges), 1), (2, p * p, p * p))
    found, *solution = map_lanes(call, *scaled, most)
    solved, logdet = found[..., 0] > 0, found[..., 1]
    status = xp.where(solved, int(Status.OK), int(Status.UNDECIDED)).astype(logdet.dtype)
    return [xp.stack([status, 0 * status - 1, 0 * status, logdet], -1), *solution]


def _newton(graph: Graph, scaled: Entries, max_steps: Array, swept: Array) -> list[Array]:
    """The verdict and the solution by Newton's method, laid out as `_sweep` gives them.

    A pattern that is too large to solve gets only a verdict, from its known blocks.
    """
    rows, p = screening_blocks(graph).footprint, len(graph.nodes)
    if not suits_newton(graph):
        return map_lanes(Kernel(_screen, (graph,), rows, (4,)), *scaled)
    kernel = Kernel(_solve, (graph,), rows + system_of(graph).footprint, (4, p * p, p * p))
    return map_lanes(kernel, *scaled, max_steps, swept)


def _screen(graph: Graph, diagonal: Array, edges: Array) -> list[Array]:
    screened, block = check_blocks(screening_blocks(graph), Entries(diagonal, edges))
    status = xp.where(block < 0, int(Status.UNDECIDED), screened)
    return [xp.stack([status, block, 0 * block, 0 * block])]


def _solve(
    graph: Graph, diagonal: Array, edges: Array, max_steps: Array, swept: Array
) -> list[Array]:
    scaled = Entries(diagonal, edges)
    screened, block = check_blocks(screening_blocks(graph), scaled)
    active = (block < 0) & xp.all(xp.isfinite(diagonal), axis=0) & (swept[0] == 0)
    known = as_stack(graph, scaled, active)
    outcome = maximize_determinant(graph, known, active, max_steps[0])
    verdict = xp.where(active, outcome.status, screened), block, outcome.steps, outcome.logdet
    rows = xp.stack([row.astype(known.dtype) for row in verdict])
    return [rows, *(matrix.reshape(len(known) ** 2, -1) for matrix in outcome.point)]
