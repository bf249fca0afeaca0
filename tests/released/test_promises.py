"""Programs written against a release keep working, and its files keep opening.

Each folder here was written by that release. If a test fails, mend the code, never the folder.
"""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from pytest import approx

import jaxcomplete as jc
from tests.released import probes
from tests.support import ROOT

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
    assert [release.name for release in RELEASES] == ["0.1.0", "0.2.0"]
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


def assert_holds(now, then, place):
    """Every released key is still there, with its value to rounding."""
    if isinstance(then, dict):
        assert then.keys() <= now.keys(), place
        # The wording may improve, and the rest depends on the machine or the path taken.
        for key in then.keys() - {"verdict", "notes", "devices", "changes"}:
            assert_holds(now[key], then[key], f"{place}: {key}")
    elif isinstance(then, list):
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, place)
    else:
        assert now == (approx(then, rel=1e-6) if isinstance(then, float) else then), place


@pytest.mark.slow
@pytest.mark.parametrize("line", probes.COMMANDS)
def test_exit_statuses_and_json(line, inputs):
    now, reports = probes.report(line), [stored(release, "commands") for release in RELEASES]
    for then in [each[line] for each in reports if line in each or each is reports[-1]]:
        assert_holds(now, then, line)
        for change in (then["json"] or {}).get("changes", ()):  # equal changes come in any order
            near = {k: v if isinstance(v, str) else approx(v, 1e-5) for k, v in change.items()}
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
            assert_holds(*({key: x[key].tolist() for key in x} for x in (now, then)), name)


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


#: `failure_probability` breaks ties between chains by their last bits. So the release's own
#: estimate moves with the processor and with JAX, and only its code can say what is right here.
#: Without the history that holds that code, only the record is checked, and loosely.
PATH_DEPENDENT, ONE_STANDARD_ERROR = {("risks", 0), ("risks", 1)}, 0.018
RISKS_RELEASED_IN = "9c94cc5"
RERUN = """import jax, numpy
jax.config.update("jax_enable_x64", True)
import probes
assert probes.jc.__version__ == "0.2.0"
numpy.savez("risks.npz", *probes.risks())"""


def risks_of_the_release(folder):
    """By the release's code on this machine; empty if the history does not hold it."""
    if not shutil.which("git"):
        return []
    archive = ["git", "archive", "-o", folder / "code.zip", RISKS_RELEASED_IN, "jaxcomplete"]
    if subprocess.run(archive, cwd=ROOT, capture_output=True, check=False).returncode:
        return []
    shutil.unpack_archive(folder / "code.zip", folder)
    shutil.copy(probes.__file__, folder)
    subprocess.run([sys.executable, "-c", RERUN], cwd=folder, check=True)
    return list(np.load(folder / "risks.npz").values())


@pytest.mark.slow
@pytest.mark.parametrize("group", probes.RESULTS, ids=lambda group: group.__name__)
def test_results_and_seeded_draws_are_unchanged(group, tmp_path):
    tolerance, name, found = probes.RESULTS[group], group.__name__, group()
    for release in RELEASES:
        with np.load(release / "results.npz") as results:
            # Seeded draws that are weighted or rejected have been fixed only since 0.2.0.
            applies = f"{name} 0" in results and group is not probes.draws_with_weights
            if applies or release == RELEASES[-1]:
                for n, now in enumerate(found):
                    then, place = results[f"{name} {n}"], f"result {n} of {release.name}"
                    allowed = ONE_STANDARD_ERROR if (name, n) in PATH_DEPENDENT else tolerance
                    np.testing.assert_allclose(now, then, allowed, allowed, err_msg=place)
    if group is probes.risks:
        for now, then in zip(found, risks_of_the_release(tmp_path), strict=False):
            np.testing.assert_allclose(now, then, tolerance, tolerance)


@pytest.mark.slow
@each_release
def test_pickles_load_in_a_fresh_process_and_give_the_same_answers(release):
    load = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", load, release / "objects.pickle"], check=True)
    then, now = pickle.loads((release / "objects.pickle").read_bytes()), probes.objects()
    assert {name: type(each) for name, each in then.items()} == {n: type(now[n]) for n in then}
    assert then["graphs"][:3] == now["graphs"][:3] and then["orientation"].exhaustive
    assert then["monte_carlo"].feasible == now["monte_carlo"].feasible
    assert then["solution"].explain().startswith("Completable")
    for name in ("completion", "maxdet", "chordal"):
        np.testing.assert_allclose(then[name].matrix(), now[name].matrix(), atol=1e-12)
        np.testing.assert_allclose(then[name].inverse(), now[name].inverse(), atol=1e-12)
    if "distribution" in then:
        edges = np.array([0.1, 0.2, 0.3])
        assert then["distribution"].log_prob(edges) == now["distribution"].log_prob(edges)
        assert then["support"](edges) and then["refusal"].status == jc.Status.UNDECIDED
