"""`jaxcomplete sample`."""

from argparse import Namespace
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxcomplete as jc
from jaxcomplete.cli.exits import Exit
from jaxcomplete.cli.problem import (
    dag_for_matrix,
    load_matrix,
    load_one_problem,
    read_graph_file,
    within_limits,
)
from jaxcomplete.cli.report import Report, failure_report, no_completion, sheet_lines
from jaxcomplete.cli.work import begin_work
from jaxcomplete.completion import complete_in_space
from jaxcomplete.graphs import DAG, counted
from jaxcomplete.inputs import Refusal, known_mask, warn
from jaxcomplete.io import Sheet, build_dag, check_size, limits, output_format
from jaxcomplete.plain import completed, note_ignored
from jaxcomplete.sampling import NoRoom, NoRoomFound, RareAcceptance, default_sweeps


def run(options: Namespace) -> Report:
    if options.dag is None:
        return _completions(options)
    (dag, given), n = _dag_and_given(options), options.draws
    if not dag.edges:
        raise ValueError("the DAG has no edges, so there is nothing to draw")
    with_matrices = options.output is not None and output_format(options.output) == "npz"
    check_size(options.output, n, len(dag.edges) + options.weighted)
    limits.check(n * len(dag.nodes), limits.DENSE_ENTRIES, "entries in the result")
    if with_matrices:
        entries = n * len(dag.nodes) ** 2
        advice = "draw fewer, or write CSV, which holds only the edges"
        limits.check(entries, limits.DENSE_ENTRIES, "entries in the completed matrices", advice)

    begin_work(None, options)
    arguments = (jax.random.key(options.seed), dag, n, options.eta, options.space)
    header = [f"{parent}->{child}" for parent, child in dag.edges]
    found: dict[str, Any] = {}
    verdict = f"Drew {counted(n, 'set')} of {counted(len(dag.edges), 'edge')}"
    verdict += f", of which {len(given):,} held" if given else ", all completable"
    if options.weighted:
        gamma, log_weights = jc.sample_weighted(*arguments, given=given)
        if not np.isfinite(log_weights).any():
            return no_completion("No draw left room for the given entries.")
        found["log_weights"] = np.asarray(log_weights)
        numbers, header = np.column_stack([gamma.edges, log_weights]), [*header, "log_weight"]
        effective = 1 / float((jax.nn.softmax(log_weights) ** 2).sum())
        verdict += f". Weigh each by exp(log_weight); they are worth {effective:,.1f} exact draws."
    else:
        try:
            gamma = jc.sample(*arguments, given=given)
        except NoRoomFound as refusal:
            return Report(Exit.UNDECIDED, [f"Undecided: {refusal}."], {"feasible": False})
        except NoRoom as refusal:
            return no_completion(f"Nothing to draw: {refusal}.")
        except RareAcceptance as refusal:
            raise Refusal(refusal.cause, "use --weighted, which rejects none") from None
        numbers = np.asarray(gamma.edges)
        verdict += ", exact and independent."
    found |= {"edges": dag.edges, "draws": np.asarray(gamma.edges)}

    facts = {"n": n, "seed": options.seed, "eta": options.eta, "space": options.space}
    sheet = Sheet(header, (), numbers)
    report = Report(Exit.DONE, [verdict], {**facts, "nodes": dag.nodes, **found}, sheet=sheet)
    report.show = lambda screen: sheet_lines(screen, sheet, digits=".4f")
    if with_matrices:
        matrices = complete_in_space(dag, gamma, options.space).matrix()
        report.arrays = {"values": matrices, "names": dag.nodes, **found}
    elif options.output is None and not options.json:
        report.verdict.append("For the completed matrices, add -o FILE.npz.")
    return report


def _dag_and_given(options: Namespace) -> tuple[DAG, dict[Any, float]]:
    """The DAG, and the correlations on those of its edges that the matrix knows."""
    if options.matrix is None:
        file = read_graph_file(options)
        if file.valued:
            warn(f"the values in {file.name} were ignored; to hold entries, give them with --given")
        return build_dag(file, None), {}
    names, values = load_matrix(options)
    if values.ndim > 2 or not np.allclose(values.diagonal(), 1):
        raise ValueError(
            "with a graph, --given takes one matrix with a diagonal of ones, or --unit-diagonal"
        )
    dag = dag_for_matrix(options, names)
    note_ignored(dag.nodes, ~np.isnan(values) & ~known_mask(dag))
    on_edges = zip(dag.edges, values[tuple(dag.edge_index.T)].tolist(), strict=True)
    return dag, {edge: value for edge, value in on_edges if not np.isnan(value)}


def _completions(options: Namespace) -> Report:
    problem, n = within_limits(load_one_problem(options), options), options.draws
    graph, p = problem.graph, len(problem.graph.nodes)
    limits.check(n * p * p, limits.DENSE_ENTRIES, "entries in the completed matrices", "draw fewer")
    check_size(options.output, n, problem.unknown_count)
    if not problem.unknown_count and completed(problem).feasible:
        raise ValueError("no entry is unknown, so there is nothing to draw")
    begin_work(problem, options)
    if not (outcome := completed(problem)).feasible:
        return failure_report(outcome, options)
    chains: dict[str, Any] = {}
    if options.sweeps or not (options.lower is None and options.upper is None):
        chains = problem.limits.only(~problem.known)._asdict() if problem.limits else {}
        chains["sweeps"] = options.sweeps or default_sweeps(p)
    try:
        arguments = jax.random.key(options.seed), graph, problem.entries, n, options.eta
        matrices = np.asarray(jc.sample_completions(*arguments, **chains))
    except RareAcceptance as refusal:
        raise Refusal(
            refusal.cause, f"give --sweeps {default_sweeps(p)} for Markov chains"
        ) from None
    pairs, draws = problem.unknown_pairs, matrices[:, np.triu(~problem.known)]
    found = {"pairs": pairs, "draws": draws}
    facts = {"n": n, "seed": options.seed, "eta": options.eta, "space": options.space}
    sheet = Sheet([f"{a}--{b}" for a, b in pairs], (), draws)
    facts["sweeps"], how = chains.get("sweeps"), "exact and independent"
    if chains:
        how = f"each the end of its own Markov chain of {counted(chains['sweeps'], 'sweep')}"
    verdict = [f"Drew {counted(n, 'completion')} of {counted(len(pairs), 'blank')}, {how}."]
    if options.output is None and not options.json:
        verdict.append("For the whole matrices, add -o FILE.npz.")
    arrays = {"values": matrices, "names": graph.nodes, "known": problem.known, **found}
    show = partial(sheet_lines, sheet=sheet, digits=".4g")
    return Report(Exit.DONE, verdict, {**facts, "nodes": graph.nodes, **found}, show, sheet, arrays)
