"""`jaxcomplete stress`: how noise makes one matrix fail, and how it moves the filled entries."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomplete as jc
from jaxcomplete.cli.certify import radius_in_words
from jaxcomplete.cli.report import Report, Screen
from jaxcomplete.cli.task import Task
from jaxcomplete.compiler import ProgramTooLarge
from jaxcomplete.graphs import DAG, Graph, counted, list_names, pair_positions
from jaxcomplete.inputs import Entries, Refusal, per_edge, warn
from jaxcomplete.io import Sheet
from jaxcomplete.montecarlo import FailureProbability
from jaxcomplete.plain import Problem

_ROWS_SHOWN, _LEVELS = 10, (0.05, 0.5, 0.95)
#: The draws behind the quantiles of the filled entries, and the most values that they may hold.
_KEPT_DRAWS, _LEAST_KEPT, _KEPT_VALUES = 20_000, 500, 5 * 10**7
#: A mean shift within this many of its standard errors may be an artefact of the weights.
_CLEAR_SHIFT = 20


def run(task: Task) -> Report:
    problem = task.read_problem(single="stress")
    dag, pairs = _dag_of(problem.graph), _filled_pairs(problem, task)
    if task.cases:
        # Fisher (1924): a partial correlation loses a case for each variable that is held.
        lost = 3 + (task.space == "precision") * (len(dag.nodes) - 2)
        if task.cases <= lost:
            raise ValueError(f"--cases must be over {lost}, as these are partial correlations")
        task.noise = (task.cases - lost) ** -0.5
    task.begin(problem)
    entries, units = problem.entries, problem.units[tuple(dag.edge_index.T)]
    found, points = _failure(dag, entries, units, task), _points(problem, dag, pairs, task)
    order = np.argsort(-abs(found.drivers), kind="stable")
    drivers, shifts = [problem.graph.edges[n] for n in order], found.drivers[order]
    distance, nearest, node = jax.device_get(jc.nearest_failure(dag, entries, units, 2, task.space))
    changes = (nearest.edges - entries.edges) / units
    order = np.argsort(-abs(changes), kind="stable")[: np.count_nonzero(changes)]
    moved, changes = [problem.graph.edges[n] for n in order], changes[order]

    figures = {name: getattr(found, name) for name in ("probability", "stderr", "ess")}
    figures |= {"noise": task.noise, "n": task.draws, "seed": task.seed}
    facts = {**figures, "space": task.space, "nodes": dag.nodes}
    facts["drivers"] = [
        {"pair": a, "shift": b} for a, b in zip(drivers, shifts.tolist(), strict=True)
    ]
    facts["filled"] = [
        dict(zip(("pair", "q05", "q50", "q95"), (pair, *row), strict=True))
        for pair, row in zip(pairs, points.tolist(), strict=True)
    ]
    facts["cases"] = task.cases
    facts["nearest_failure"] = {
        "distance": distance,
        "node": None if node < 0 else dag.nodes[node],
        "changes": [{"pair": a, "change": b} for a, b in zip(moved, changes.tolist(), strict=True)],
    }
    chance = _chance(found) + f", with standard error {found.stderr:.2g}" * bool(found.ess)
    if task.plot:
        from jaxcomplete.plot import draw_stress, save

        title = f"Under {_noise(task)}, the chance of failure is {chance}"
        save(draw_stress(title, drivers, shifts, pairs, points), task.plot)

    def show(screen: Screen) -> Iterator[str]:
        yield f"Chance of failure  {chance}"
        yield f"Nearest failure    at a distance of {distance:.4g}"
        widest = np.argsort(points[:, 0] - points[:, 2], kind="stable")
        tables = (
            Sheet(["driver", "with", "shift in SDs"], drivers, shifts[:, None]),
            Sheet(["nearest failure", "with", "change"], moved, changes[:, None]),
            Sheet(
                ["filled", "with", "5%", "50%", "95%"], [pairs[n] for n in widest], points[widest]
            ),
        )
        for table in (table for table in tables if table.labels):
            yield ""
            yield from screen.table(
                table, _ROWS_SHOWN, "--json and -o FILE.npz give them all", ".3g"
            )

    numbers = np.full((len(drivers) + len(pairs), 4), np.nan)
    numbers[: len(drivers), 0], numbers[len(drivers) :, 1:] = shifts, points
    sheet = Sheet(["a", "b", "shift", "q05", "q50", "q95"], [*drivers, *pairs], numbers)
    arrays = {**figures, "drivers": drivers, "shifts": shifts, "filled": pairs, "points": points}
    arrays |= {"distance": distance, "moved": moved, "changes": changes}
    verdict = _verdict(problem, found, drivers, not distance, task)
    if moved:
        most = ", ".join(
            f"{a!r} with {b!r} by {x:+.3g}" for (a, b), x in zip(moved[:3], changes, strict=False)
        )
        verdict.append(
            f"The nearest failure that was found is at {dag.nodes[node]!r}, a distance of "
            f"{distance:.4g} away. The correlations that move most are {most}."
        )
    facts["safe_radius"] = None
    with suppress(ProgramTooLarge):
        safe = jc.safe_radius(dag, entries, units, space=task.space, max_boxes=2000)
        facts["safe_radius"], arrays["safe_radius"] = {"low": safe.low, "high": safe.high}, safe[:2]
        verdict += [radius_in_words(safe)] * bool(moved)
    return Report(verdict, facts, show, sheet, arrays, prose=True)


def _failure(dag: DAG, entries: Entries, units: np.ndarray, task: Task) -> FailureProbability:
    def on_fisher_z(edges: jax.Array, noise: jax.Array) -> jax.Array:
        moved = jc.FisherZ._edge(edges / units, jnp.ones_like(noise), noise)
        return jnp.where(jnp.abs(edges) < units, moved * units, edges)

    varies = per_edge(dag, entries.diagonal != 0)
    scale, perturb = (varies, on_fisher_z) if task.cases else (varies * units, None)
    arguments = jax.random.key(task.seed), dag, entries, task.noise * scale, task.draws, task.space
    return jc.failure_probability(*arguments, perturb=perturb)


def _points(problem: Problem, dag: DAG, pairs: Sequence[Any], task: Task) -> np.ndarray:
    """`(pairs, 3)`: the quantiles of each pair, over the draws that complete."""
    if not pairs:
        return np.empty((0, len(_LEVELS)))
    count, kept = min(task.draws, _KEPT_DRAWS, _KEPT_VALUES // len(pairs)), np.empty(0)
    correlations = problem.entries.edges / problem.units[tuple(dag.edge_index.T)]
    law = (jc.FisherZ if task.cases else jc.Normal)(correlations, task.noise)
    # Otherwise no draw completes.
    if (problem.diagonal > 0).all() and np.all(law._admits(correlations, task.noise)):
        arguments = jax.random.fold_in(jax.random.key(task.seed), 1), dag, count, law
        # The warnings are about the statistic's mean, which is not used.
        with warnings.catch_warnings(action="ignore"):
            kept = jc.monte_carlo(*arguments, lambda x: x.entry(pairs), task.space, keep=count).kept
    if len(kept) < _LEAST_KEPT // 5:
        warn(f"the filled entries' points rest on {len(kept)} of {count:,} draws that complete")
    if not len(kept):
        return np.full((len(pairs), len(_LEVELS)), np.nan)
    units = problem.units[*np.transpose(pair_positions(dag.nodes, pairs))]
    return (np.quantile(kept, _LEVELS, axis=0) * units).T


def _chance(found: FailureProbability) -> str:
    return f"{found.probability:.4g}" if found.ess else f"below {found.stderr:.2g}"


def _noise(task: Task) -> str:
    if task.cases:
        return f"the sampling error of {task.cases:,} cases"
    return f"noise of {task.noise:g}"


def _dag_of(graph: DAG | Graph) -> DAG:
    if isinstance(graph, DAG):
        return graph
    if not graph.is_chordal():
        raise Refusal(
            "without --dag, stress takes a full or chordal pattern, and this one has the chordless "
            f"cycle {list_names(graph.chordless_cycle() or ())}",
            "give a DAG, or an entry that is a chord",
        )
    return graph.perfect_dag()


def _filled_pairs(problem: Problem, task: Task) -> list[tuple[Hashable, Hashable]]:
    if task.pair:
        return task.named_pairs(problem.names)
    if problem.unknown_count > _KEPT_VALUES // _LEAST_KEPT:
        warn(f"{problem.unknown_count:,} filled entries are too many; choose some with --pair")
        return []
    return problem.unknown_pairs


def _verdict(
    problem: Problem, found: FailureProbability, drivers: Sequence[Any], fails: bool, task: Task
) -> list[str]:
    shift = max(found.drivers, key=abs, default=0)
    lines = [
        f"With {_noise(task)} on each of {counted(len(drivers), 'known correlation')}, "
        f"the chance that there is no completion is {_chance(found)}."
    ]
    if fails:
        lines += ["It has none even without noise. To change it as little as possible, run"]
        return [*lines, task.command_line("repair")]
    if found.probability and abs(shift) * found.ess**0.5 > _CLEAR_SHIFT:
        lines.append(
            f"The strongest driver is {drivers[0][0]!r} with {drivers[0][1]!r}, which in a failure "
            f"{'rises' if shift > 0 else 'falls'} by {abs(shift):.2g} standard deviations "
            "on average."
        )
    elif found.probability:
        lines.append("No pair stands out as a driver: the shifts cancel, or are sampling error.")
    if problem.unknown_count and (problem.entries.diagonal != 1).any():
        lines.append("The filled entries are in the matrix's own units.")
    return lines
