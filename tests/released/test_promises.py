"""Programs written against a release keep working, and its files keep opening.

Each folder here was written by that release. If a test fails, mend the code, never the folder.
"""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from pytest import approx

import jaxcomplete as jc
from tests.released import probes

RELEASES = sorted(Path(__file__).parent.glob("[0-9]*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def stored(release, name):
    return json.loads((release / f"{name}.json").read_text())


def holding(name):
    """The releases that wrote a file."""
    found = [release for release in RELEASES if (release / name).exists()]
    assert found, name
    return found


def test_every_release_is_recorded():
    assert [release.name for release in RELEASES] == ["0.1.0", "0.2.0", "0.3.0"]
    assert stored(RELEASES[-1], "checkpoint-sweep")["version"] == 2


@pytest.fixture(scope="module")
def interface():
    return probes.interface()


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    probes.write_inputs()


def accepts_the_same_calls(now, then):
    """Whether the released parameters keep their places and defaults, and new ones are optional."""
    by_position = [each for each in then if each[1] != "KEYWORD_ONLY"]
    added = [each for each in now if each not in then]
    kept = now[: len(by_position)] == by_position and all(each in now for each in then)
    return kept and all(default is not None for _, _, default in added)


def test_a_changed_signature_is_noticed():
    then = probes.parameters(lambda a, b=1, *, c=2: None)
    assert accepts_the_same_calls(probes.parameters(lambda a, b=1, *, d=0, c=2: None), then)
    for changed in (
        lambda a, b=2, *, c=2: None,
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=1: None,
        lambda a, b=1, *, c=2, d: None,
        lambda x, b=1, *, c=2: None,
    ):
        assert not accepts_the_same_calls(probes.parameters(changed), then)


@each_release
def test_names_and_parameters(release, interface):
    released = stored(release, "interface")
    assert set(released["names"]) <= set(interface["names"])
    for name, then in released["parameters"].items():
        assert accepts_the_same_calls(interface["parameters"][name], then), name


@each_release
def test_members(release, interface):
    for kind, members in stored(release, "interface")["members"].items():
        for name, then in members.items():
            now = interface["members"][kind][name]
            same = accepts_the_same_calls(now, then) if isinstance(then, list) else now == then
            assert same, f"{kind}.{name}"


@each_release
def test_flags(release, interface):
    for command, flags in stored(release, "interface")["flags"].items():
        assert flags and set(flags) <= set(interface["flags"][command]), command


#: The wording may improve, and the rest depends on the machine or the path taken.
FREE = {"verdict", "notes", "read", "devices", "changes"}
#: What each command draws at random. Only the form of these is promised.
SEEDED = {
    "sample": {"draws", "log_weights", "values"},
    "scenarios": {"draws"},
    "stress": {"probability", "stderr", "ess", "drivers", "shifts", "filled", "points"},
}


def assert_holds(now, then, line, place="", seeded=False):
    """Every released key is still there, with its value to rounding."""
    if isinstance(then, dict):
        assert then.keys() <= now.keys(), place
        for key in then.keys() - FREE:
            drawn = seeded or key in SEEDED.get(line.split()[0], ())
            assert_holds(now[key], then[key], line, f"{place}: {key}", drawn)
        if {"probability", "stderr"} <= then.keys() and line.startswith("stress"):
            assert_same_estimate(*((each["probability"], each["stderr"]) for each in (now, then)))
    elif isinstance(then, list):
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, line, place, seeded)
    elif seeded:
        assert type(now) is type(then), place
    elif isinstance(then, float):
        assert now == approx(then, rel=1e-6, abs=1e-4 if line in probes.SEARCHES else 1e-12), place
    else:
        assert now == then, place


def assert_same_estimate(now, then):
    """Each is a value and its standard error, which may not grow much."""
    assert abs(now[0] - then[0]) <= 4 * np.hypot(now[1], then[1]) and now[1] <= 2 * then[1]


@pytest.mark.slow
@pytest.mark.parametrize("line", probes.COMMANDS + probes.SEARCHES)
def test_exit_statuses_and_json(line, inputs):
    now, reports = probes.report(line), [stored(release, "commands") for release in RELEASES]
    for then in [each[line] for each in reports if line in each or each is reports[-1]]:
        assert_holds(now, then, line)
        for change in (then["json"] or {}).get("changes", ()):  # equal changes come in any order
            rel = 1e-3 if line in probes.SEARCHES else 1e-5
            near = {k: v if isinstance(v, str) else approx(v, rel) for k, v in change.items()}
            assert near in now["json"]["changes"]


@each_release
@pytest.mark.parametrize("name", ["complete.npz", "complete.xlsx", "complete.csv"])
def test_stored_matrices_open(release, name):
    names, values = jc.read_matrix(release / name)
    assert names == tuple("abc")
    assert values.tolist() == [[1, 0, 0.7], [0, 1, 0.7], [0.7, 0.7, 1]]


@each_release
def test_stored_draws_and_graphs_open(release):
    names, values = jc.read_matrix(release / "sample.npz")
    draws = stored(release, "commands")[probes.FILES["sample.npz"]]["json"]["draws"]
    assert names == tuple("acb") and values[:, 1, [0, 2]].tolist() == draws
    for name in ("graph.npz", "graph.xlsx"):
        assert set(jc.read_dag(release / name).edges) == {("a", "c"), ("b", "c"), ("a", "b")}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in probes.FILES if name.endswith("npz")])
def test_npz_files_keep_their_arrays(name, inputs):
    assert probes.command(f"{probes.FILES[name]} -o {name}")[0] == 0
    for release in holding(name):
        with np.load(name) as now, np.load(release / name) as then:
            arrays = ({key: x[key].tolist() for key in x} for x in (now, then))
            assert_holds(*arrays, probes.FILES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", probes.RUNS)
def test_checkpoints_resume_to_the_same_result(name, tmp_path):
    for release in holding(f"checkpoint-{name}.json"):
        path = shutil.copy(release / f"checkpoint-{name}.json", tmp_path)
        with pytest.raises(ValueError, match="already holds 3,000 draws"):
            probes.monte_carlo(name, 1, path)
        then = stored(release, "resumed")[name]
        now = probes.monte_carlo(name, probes.RESUMED_DRAWS, path)
        now = {key: now[key] for key in then}
        np.testing.assert_allclose(jax.tree.leaves(now), jax.tree.leaves(then), rtol=1e-10)


def recorded(group):
    """For each release that holds the group: each result now, as it was, and its place."""
    found = group()
    for release in RELEASES:
        with np.load(release / "results.npz") as results:
            for n, now in enumerate(found):
                name = f"{group.__name__} {n}"
                if now is not None and (name in results or release == RELEASES[-1]):
                    yield now, results[name], f"{name} of {release.name}"


@pytest.mark.slow
@pytest.mark.parametrize("group", probes.RESULTS, ids=lambda group: group.__name__)
def test_results_are_unchanged(group):
    tolerance = probes.RESULTS[group]
    for now, then, place in recorded(group):
        np.testing.assert_allclose(now, then, tolerance, tolerance, err_msg=place)


@pytest.mark.slow
def test_estimates_agree_within_their_errors():
    for now, then, _ in recorded(probes.estimates):
        assert_same_estimate(now, then)


def test_our_names_in_a_saved_export_are_known():
    pytest.importorskip("flatbuffers")
    for release in holding("exported.bin"):
        kinds = (jc.Completion, jc.MaxDetCompletion)  # Loading a class registers its name.
        then = jax.export.deserialize(bytearray((release / "exported.bin").read_bytes()))
        results = then.out_tree.unflatten([np.zeros(x.shape, x.dtype) for x in then.out_avals])
        assert tuple(map(type, results)) == kinds
        assert results[0].dag == jc.DAG([("a", "c"), ("b", "c")])
