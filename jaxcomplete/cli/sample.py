"""`jaxcomplete sample`."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jaxcomplete as jc
from jaxcomplete.cli.exits import Exit
from jaxcomplete.cli.problem import load_dag
from jaxcomplete.cli.report import Report
from jaxcomplete.cli.terminal import sheet_lines
from jaxcomplete.completion import complete_in_space
from jaxcomplete.graphs import counted
from jaxcomplete.inputs import Refusal
from jaxcomplete.io import Sheet, check_size, limits, output_format
from jaxcomplete.sampling import RareAcceptance


def run(options: Namespace) -> Report:
    dag, n = load_dag(options), options.draws
    if not dag.edges:
        raise ValueError("the DAG has no edges, so there is nothing to draw")
    with_matrices = options.output is not None and output_format(options.output) == "npz"
    check_size(options.output, n, len(dag.edges) + options.weighted)
    limits.check(n * len(dag.nodes), limits.DENSE_ENTRIES, "entries in the result")
    if with_matrices:
        entries = n * len(dag.nodes) ** 2
        advice = "draw fewer, or write CSV, which holds only the edges"
        limits.check(entries, limits.DENSE_ENTRIES, "entries in the completed matrices", advice)

    arguments = (jax.random.key(options.seed), dag, n, options.eta, options.space)
    header = [f"{parent}->{child}" for parent, child in dag.edges]
    found: dict[str, Any] = {}
    verdict = f"Drew {counted(n, 'set')} of {counted(len(dag.edges), 'edge')}, all completable"
    if options.weighted:
        gamma, log_weights = jc.sample_weighted(*arguments)
        found["log_weights"] = np.asarray(log_weights)
        numbers, header = np.column_stack([gamma.edges, log_weights]), [*header, "log_weight"]
        effective = 1 / float((jax.nn.softmax(log_weights) ** 2).sum())
        verdict += f". Weigh each by exp(log_weight); they are worth {effective:,.1f} exact draws."
    else:
        try:
            gamma = jc.sample(*arguments)
        except RareAcceptance as refusal:
            raise Refusal(refusal.cause, "use --weighted, which rejects none") from None
        numbers = np.asarray(gamma.edges)
        verdict += ", exact and independent."
    found |= {"edges": dag.edges, "draws": np.asarray(gamma.edges)}

    facts = {"n": n, "seed": options.seed, "eta": options.eta, "space": options.space}
    sheet = Sheet(header, [()] * n, numbers)
    report = Report(Exit.DONE, [verdict], {**facts, "nodes": dag.nodes, **found}, sheet=sheet)
    report.show = lambda screen: sheet_lines(screen, sheet, digits=".4f")
    if with_matrices:
        matrices = complete_in_space(dag, gamma, options.space).matrix()
        report.arrays = {"values": matrices, "names": dag.nodes, **found}
    elif options.output is None and not options.json:
        report.verdict.append("For the completed matrices, add -o FILE.npz.")
    return report
