"""What a program can see of a release, found through the public interface alone.

To record a new release, add probes for what it adds, and with its code on the path run
`python -m tests.released.probes FOLDER`. A folder that has been recorded is never written again:
users hold such files. Each folder is checked on the probes that it holds.

Probe only what the manual promises. It does not promise pickles, or any seeded draws but those of
`monte_carlo`. Results are stored by their place in a list, so None stands for one that an older
folder holds and that is not checked.
"""

import contextlib
import inspect
import io
import json
import re
import shutil
import sys
from enum import Enum
from itertools import combinations
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomplete as jc
from jaxcomplete import cli, plot
from jaxcomplete.numpyro import DAGCorrelation

DIAMOND = jc.DAG([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
#: Has fill, shared parents and a clique, with nodes and edges in no useful order.
KNOT = jc.DAG(map(tuple, ["ec", "ab", "bd", "ac", "cd", "df", "eb", "cf", "gf", "bc"]), "fagcebd")
TRIANGLE = jc.DAG(combinations("abc", 2))
SPACES = ("covariance", "precision")


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """Each member without an underscore: its parameters, its value in an enum, or None."""
    if issubclass(kind, Enum):
        return {member.name: member.value for member in kind}
    # What a distribution inherits is NumPyro's to keep.
    bases = [kind] if kind is DAGCorrelation else kind.__mro__
    names = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    found = {name: getattr(kind, name, None) for name in names}
    return {
        name: parameters(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
        for name, member in sorted(found.items())
        if not name.startswith("_")
    }


def interface():
    cycle = DIAMOND.skeleton()
    public = {name: getattr(jc, name) for name in jc.__all__}
    public["Orientation"] = type(jc.best_orientation(cycle, np.eye(4)))
    public |= {"plot.margin_map": plot.margin_map, "cli.main": cli.main}
    public["numpyro.DAGCorrelation"] = DAGCorrelation
    classes = {name: each for name, each in public.items() if inspect.isclass(each)}
    commands = re.findall(r"^    ([a-z]+) ", command("--help")[1], re.MULTILINE)
    return {
        "names": sorted(jc.__all__),
        "parameters": {
            name: parameters(each)
            for name, each in public.items()
            if inspect.isfunction(each) or (name in classes and not issubclass(each, Enum))
        },
        "members": {name: members(each) for name, each in classes.items()},
        "flags": {name: flags(name) for name in ["", *commands]},
    }


def flags(name):
    listed = re.findall(r"^  (-\S.*?)(?:  |$)", command(f"{name} --help")[1], re.MULTILINE)
    return sorted({flag for line in listed for flag in re.findall(r"(?<!\S)--?[a-z-]+", line)})


def command(line):
    """The exit status and the standard output."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        return cli.main(line.split()), out.getvalue()


INPUTS = {
    "fork.csv": ",a,b,c\na,1,,0.7\nb,,1,0.7\nc,,,1\n",
    "strong.csv": ",a,b,c\na,1,,0.8\nb,,1,0.8\nc,,,1\n",
    "cycle.csv": ",a,b,c,d\na,1,.9,,.3\nb,,1,.9\nc,,,1,.5\nd,,,,1\n",
    "triangle.csv": ",a,b,c\na,1,.9,.9\nb,,1,-.9\nc,,,1\n",
    "ones.csv": "1,1,1\n1,1,1\n1,1,1\n",
    "collider.csv": "a,c\nb,c\n",
    "capital.csv": "a,1\nb,2\nc,3\n",
}
COMMANDS = [
    "complete fork.csv --dag collider.csv",
    "complete fork.csv --dag collider.csv --space precision",
    "complete strong.csv --dag collider.csv",
    "complete fork.csv",
    "complete cycle.csv",
    "complete cycle.csv --max-steps 1",
    "complete absent.csv",
    "complete fork.csv --no-such-flag",
    "repair triangle.csv --floor 0.01",
    "repair triangle.csv --fixed ones.csv",
    "bounds fork.csv",
    "bounds fork.csv --dag collider.csv --edges",
    "sample collider.csv -n 3 --seed 5",
    "sample collider.csv -n 3 --weighted",
    "simulate collider.csv -n 1000 --seed 3",
    "graph collider.csv",
    "graph --pattern cycle.csv",
    "complete ones.csv --semidefinite",
    "repair triangle.csv --digits 2",
    "repair triangle.csv --floor 0",
    "scenarios fork.csv --dag collider.csv -n 3 --seed 5",
    "scenarios cycle.csv -n 3 --seed 5",
    "scenarios ones.csv --semidefinite -n 3",
    "stress fork.csv --dag collider.csv --noise 0.05 -n 20000",
    "sample --given fork.csv -n 2 --seed 5",
    "stress fork.csv --dag collider.csv --cases 200 -n 20000 --no-cache",
    "sample --given fork.csv -n 2 --lower 0.2 --sweeps 50",
]
#: These search within limits, and the manual gives their results fewer digits.
SEARCHES = [
    "complete fork.csv --lower 0.6",
    "complete fork.csv --upper -0.5",
    "repair triangle.csv --lower -0.2 --floor 0.01",
    "bounds fork.csv --weights capital.csv",
]
#: The command that wrote each file.
FILES = {
    "complete.npz": "complete fork.csv --dag collider.csv",
    "complete.xlsx": "complete fork.csv --dag collider.csv",
    "complete.csv": "complete fork.csv --dag collider.csv",
    "sample.npz": "sample collider.csv -n 3 --seed 5",
    "bounds.npz": "bounds fork.csv",
    "simulate.npz": "simulate collider.csv -n 1000 --seed 3",
    "graph.npz": "graph collider.csv",
    "graph.xlsx": "graph collider.csv",
    "scenarios.npz": "scenarios fork.csv --dag collider.csv -n 3 --seed 5",
    "stress.npz": "stress fork.csv --dag collider.csv --noise 0.05 -n 20000",
}


def write_inputs():
    for name, text in INPUTS.items():
        Path(name).write_text(text)


def report(line):
    """The exit status and the JSON of a command."""
    status, text = command(f"{line} --json")
    return {"exit": status, "json": json.loads(text) if text else None}


def draw(key):
    return jc.Entries(jnp.ones(4), 0.5 * jax.random.normal(key, (4,)))


def statistic(completion):
    return {"logdet": completion.logdet, "corner": completion.matrix()[0, 2:]}


def scaled_draw(key, scale):
    return jc.Entries(jnp.ones(4), scale * jax.random.normal(key, (4,)))


RUNS = {
    "plain": {},
    "draw": {"draw": draw},
    "statistic": {"statistic": statistic},
    "both": {"draw": draw, "statistic": statistic, "space": "precision"},
    # These two write version 2.
    "keep": {"statistic": statistic, "keep": 5},
    "sweep": {
        "draw": scaled_draw,
        "statistic": statistic,
        "params": np.array([0.3, 0.6]),
        "keep": 3,
    },
}
STORED_DRAWS, RESUMED_DRAWS = 3000, 7000


def monte_carlo(name, n, checkpoint):
    result = jc.monte_carlo(jax.random.key(7), DIAMOND, n, checkpoint=checkpoint, **RUNS[name])
    return json.loads(json.dumps(vars(result), default=lambda array: array.tolist()))


def matrices(graph, size=0.7):
    """Six partial matrices in mixed units, from well inside the feasible set to outside it."""
    rng, (tails, heads) = np.random.default_rng(0), graph.edge_index.T
    scales = rng.uniform(0.3, 3, (6, len(graph.nodes)))
    edges = rng.uniform(-1, 1, (6, len(tails))) * np.linspace(0.2, size, 6)[:, None]
    return jc.Entries(scales**2, edges * scales[:, tails] * scales[:, heads])


def completions():
    gamma, found = matrices(KNOT, 1.0), []
    for result in (jc.complete_covariance(KNOT, gamma), jc.complete_precision(KNOT, gamma)):
        found += [result.status, result.failed_node, result.pivots, result.coefficients]
        found += [result.logdet, result.matrix(), result.inverse()]
    return found


def margins():
    gamma = matrices(KNOT, 1.0)
    slope = jax.grad(lambda gamma: jc.covariance_margin(KNOT, gamma).sum())(gamma)
    both = (jc.covariance_margin, jc.precision_margin)
    values = [margin(KNOT, gamma, smooth) for margin in both for smooth in (0.0, 0.05)]
    return [*slope, *values, jc.family_margins(KNOT, gamma)]


def patterns():
    graph = DIAMOND.skeleton()
    gamma = matrices(graph, 0.9)
    result = jc.complete_maxdet(graph, gamma)
    best = jc.best_orientation(graph, jc.Entries(gamma.diagonal[0], gamma.edges[0]))
    closed = jc.complete_via_closure(KNOT, matrices(KNOT)).matrix()
    found = [result.status, result.matrix(), result.logdet, *jc.bounds(graph, gamma)]
    return [*found, best.margin, best.dag.edge_index, closed, jc.counterexample(KNOT)]


def coordinates():
    free, found = np.random.default_rng(0).normal(size=(3, len(KNOT.edges))), []
    for space in SPACES:
        gamma, log_jacobian = jc.constrain(KNOT, free, space)
        found += [gamma.edges, log_jacobian, jc.unconstrain(KNOT, matrices(KNOT, 0.3), space)]
    return found


def rays():
    gamma = matrices(DIAMOND, 0.5)
    direction = jc.Entries(-gamma.diagonal / 8, gamma.edges[::-1])
    ranges = [end for space in SPACES for end in jc.edge_range(DIAMOND, gamma, space)]
    return [*ranges, jc.boundary(DIAMOND, gamma, direction)]


def searches():
    def build(edges):
        return jc.Entries(jnp.ones(4), edges)

    convex = jc.nearest(TRIANGLE, matrices(TRIANGLE, 2.0), floor=0.01)
    local = jc.nearest(DIAMOND, matrices(DIAMOND, 1.5), floor=0.01)
    widest = jc.maximize_margin(DIAMOND, matrices(DIAMOND), [True, False, False, True])
    least = jc.minimize(lambda r: ((r - 0.9) ** 2).sum(), build, jnp.zeros(4), DIAMOND)
    return [convex.value, convex.entries.edges, local.value, widest.value, least.value]


def gaussian_model():
    result = jc.complete_covariance(KNOT, matrices(KNOT, 0.3))
    implied = jc.from_coefficients(KNOT, result.coefficients, result.pivots)
    # Until 0.4.0 the result was the entries themselves.
    return [None, None, result.cholesky(), *getattr(implied, "entries", implied)]


def retractions():
    gamma = matrices(KNOT, 1.5)
    return [
        each
        for space in SPACES
        for each in (jc.violation(KNOT, gamma, 0.1, space), jc.retract(KNOT, gamma, 0.1, space)[1])
    ]


def risks():
    gamma = jc.Entries(np.ones(4), np.array([0.5, 0.4, 0.6, 0.3]))
    ends = jc.variance_bounds(DIAMOND, gamma, [1.0, 2.0, 3.0, 4.0])
    whole = jc.complete_covariance(DIAMOND, gamma).matrix()
    verdicts = [jc.is_partial_pd(DIAMOND, matrices(DIAMOND, 1.5)), jc.in_model(DIAMOND, whole)]
    return [None, None, *ends, *verdicts]


def plain_functions():
    cycle = [[1, 0.9, None, -0.9], [0.9, 1, 0.9, None], [None, 0.9, 1, 0.9], [-0.9, None, 0.9, 1]]
    cycle, triangle = np.array(cycle, float), [[4, 1.8, 5.4], [1.8, 1, -2.7], [5.4, -2.7, 9]]
    settings = {"fixed": np.eye(3, k=1) * [0, 1, 0], "weights": np.diag([5.0, 1, 1])[::-1] + 1}
    settings["weights"] = np.maximum(settings["weights"], settings["weights"].T)
    return [
        jc.complete(np.abs(cycle)),
        jc.repair(cycle, floor=0.05)[~np.isnan(cycle)],
        jc.repair(triangle),
        jc.repair(triangle, floor=0.01, **settings),
    ]


def densities():
    from numpyro.distributions import biject_to

    x = np.random.default_rng(0).normal(size=(2, 6, len(KNOT.nodes)))
    found = [jc.complete_covariance(KNOT, matrices(KNOT, 0.3)).log_prob(x)]
    for prior in (DAGCorrelation(TRIANGLE, 2.5), DAGCorrelation(DIAMOND, given={("a", "b"): 0.6})):
        free, bijection = x[0, :2, :3] / 2, biject_to(prior.support)
        edges = bijection(free)
        found += [edges, prior.log_prob(edges), bijection.log_abs_det_jacobian(free, edges)]
    return found


def many_graphs():
    dags = jc.DAGBatch([DIAMOND.adjacency(), DIAMOND.adjacency().T], DIAMOND.nodes)
    x = np.random.default_rng(0).normal(size=(30, 4)) @ np.triu(np.ones((4, 4)))
    covariance = x.T @ x / 30
    result, fitted = jc.complete_covariance(dags, covariance), jc.fit(DIAMOND, covariance)
    found = [result.status, result.pivots, result.coefficients, fitted.coefficients, fitted.pivots]
    return [*found, jc.log_marginal_likelihood(dags, covariance, 30)]


def limits():
    views = [[1], [0.7, 1], [None, -0.6, 1], [None, None, 0.5, 1]]
    triangle = [[1], [0.9, 1], [0.8, -0.7, 1]]
    fewest = jc.repair(triangle, norm=1, floor=0.01, full_output=True)
    gamma = jc.Entries(np.ones(4), np.array([0.5, 0.4, 0.6, 0.3]))
    failure = jc.nearest_failure(DIAMOND, gamma)
    return [
        jc.complete(views, lower=0),
        jc.extremes(views, [1, 2, 3, 4], lower=0)[:2],
        jc.extremes([[1], [0.8, 1], [0.7, 0.6, 1]], pair=(0, 1))[:2],
        jc.repair(triangle, lower=-0.2, floor=0.01),
        fewest.cost,
        jc.nearest(TRIANGLE, matrices(TRIANGLE, 2.0), floor=0.01, lower=-0.3).value,
        failure.distance,
        failure.node,
    ]


def estimates():
    """Each random estimate, with its standard error."""
    key, gamma = jax.random.key(4), jc.Entries(np.ones(4), np.array([0.5, 0.4, 0.6, 0.3]))
    rare = jc.failure_probability(key, DIAMOND, gamma, 0.08, 20_000)
    return [(rare.probability, rare.stderr), jc.volume(key, DIAMOND, 2000)[:2]]


#: Each group of results, and how closely a later release must repeat it.
RESULTS = {
    completions: 1e-11,
    margins: 1e-11,
    patterns: 1e-7,
    coordinates: 1e-11,
    rays: 1e-11,
    searches: 1e-5,
    gaussian_model: 1e-11,
    retractions: 1e-11,
    risks: 1e-6,
    plain_functions: 1e-6,
    densities: 1e-11,
    many_graphs: 1e-10,
    limits: 1e-4,
}


def exported():
    """A function that takes and returns our pytrees, whose names its file then holds."""

    def job(dag, gamma):
        return jc.complete_covariance(dag, gamma), jc.complete_maxdet(dag.skeleton(), gamma)

    dag = jc.DAG([("a", "c"), ("b", "c")])
    return jax.export.export(jax.jit(job))(dag, jc.Entries(jnp.ones(3), jnp.zeros(2)))


def record(folder):
    folder.mkdir()
    with contextlib.chdir(folder):
        write_inputs()
        Path("interface.json").write_text(json.dumps(interface()))
        reports = {line: report(line) for line in COMMANDS + SEARCHES}
        Path("commands.json").write_text(json.dumps(reports))
        for name, line in FILES.items():
            command(f"{line} -o {name}")
        resumed = {}
        for name in RUNS:
            monte_carlo(name, STORED_DRAWS, f"checkpoint-{name}.json")
            copy = shutil.copy(f"checkpoint-{name}.json", "copy.json")
            resumed[name] = monte_carlo(name, RESUMED_DRAWS, copy)
        Path("resumed.json").write_text(json.dumps(resumed))
        arrays = {f"{f.__name__} {n}": x for f in (*RESULTS, estimates) for n, x in enumerate(f())}
        np.savez_compressed("results.npz", **{k: x for k, x in arrays.items() if x is not None})
        Path("exported.bin").write_bytes(exported().serialize())
        for name in [*INPUTS, "copy.json"]:
            Path(name).unlink()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # or an export holds our paths
    record(Path(sys.argv[1]))
