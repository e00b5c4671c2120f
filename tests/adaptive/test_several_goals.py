"""A dict of goals: one mesh, shared solves, one table and one checkpoint."""

import shutil

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from data import make_format_4
from dolfinx import fem, mesh
from matplotlib import pyplot
from small_problems import SAG, WORLD, assembled, assert_covers, sagging, solve
from ufl import dx
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.assembly.kernel import Kernel
from dolfinx_goasc.elements.sites import State
from dolfinx_goasc.results.result import with_error

LIMIT = SAG.isf(1e-3)
EXACT = {"mean": SAG.mean(), "std": SAG.std(), 0.99: SAG.ppf(0.99), "risk": 1e-3}
RTOL = {"mean": 3e-2, "std": 3e-2, 0.99: 1e-2, "risk": 3e-2}


def four_goals(comm=WORLD):
    problem, sag = sagging(comm)
    spreads = {"mean": problem.u * dx, "std": goasc.std(sag), 0.99: goasc.quantile(sag, 0.99)}
    return problem, spreads | {"risk": goasc.probability(sag > LIMIT)}


@pytest.fixture(scope="module")
def results():
    return solve(*four_goals(), rtol=RTOL)


@pytest.mark.parallel
@pytest.mark.spread
def test_each_goal_meets_its_own_tolerance_on_one_mesh(results):
    assert list(results) == list(EXACT)
    for name, result in results.items():
        assert_covers(result, EXACT[name])
        assert result.error <= RTOL[name] * result.value and result.mesh is results["risk"].mesh
        assert {record.goal for record in result.history} == {str(name)}
    assert str(results["risk"]).startswith("risk: probability = ")
    # The mean was done on an earlier mesh, yet its field is an interpolant on the last.
    mean = results["mean"]
    assert mean.history[-1].value == mean.history[-2].value
    assert assembled(mean.solution.mean(mean.degree) * dx) == pytest.approx(SAG.mean(), rel=1e-2)
    assert not mean.solution._sampled


def test_means_of_one_problem_share_all_their_solves():
    problem, sag = sagging()
    alone = solve(problem, sag, rtol=1e-3)
    together = solve(problem, {"sag": sag, "twice": 2 * goasc.integral(problem.u * dx)}, rtol=1e-3)
    assert together["twice"].value == pytest.approx(2 * alone.value, rel=1e-12)
    assert together["sag"].solves == alone.solves


@pytest.mark.parallel
@pytest.mark.not_alone
def test_groups_of_ranks_find_what_a_spread_mesh_does(results):
    grouped = solve(*four_goals(MPI.COMM_SELF), rtol=RTOL, comm=WORLD)
    for name, result in results.items():
        assert grouped[name].value == pytest.approx(result.value, abs=result.error / 10)


@pytest.mark.parallel
def test_one_checkpoint_resumes_them_all(results, shared_path):
    path, steps = shared_path / "run.goasc", len(results["risk"].history)
    with pytest.warns(RuntimeWarning, match="for the goal '.*max_iterations"):
        part = solve(*four_goals(), rtol=RTOL, checkpoint=path, max_iterations=steps - 1)
    assert part["mean"].converged and not all(result.converged for result in part.values())
    stored = goasc.load(path, WORLD)
    assert [(name, r.value) for name, r in stored.items()] == [
        (str(n), r.value) for n, r in part.items()
    ]
    for name, result in solve(*four_goals(), rtol=RTOL, checkpoint=path).items():
        assert len(result.history) == steps
        assert result.value == pytest.approx(results[name].value, rel=1e-6)
    with pytest.raises(ValueError, match=r"holds the goals \['mean', 'std', '0.99', 'risk'\]"):
        solve(*sagging(), checkpoint=path)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["std", "risk"])
@pytest.mark.both_layouts
def test_a_result_is_saved_alone(results, name, shared_path):
    (result := results[name]).save(shared_path / "one.goasc")
    loaded, y = goasc.load(shared_path / "one.goasc", WORLD), [1.1, 0.7]
    assert str(loaded) == str(result) and np.array_equal(loaded.points, result.points)
    assert loaded.surrogate(y) == pytest.approx(result.surrogate(y), rel=1e-6)
    assert assembled(loaded.solution(y) * dx) == pytest.approx(assembled(result.solution(y) * dx))


def test_a_file_of_version_4_loads_and_resumes(tmp_path):
    path = shutil.copy(make_format_4.PATH, tmp_path)
    old = goasc.load(path, WORLD)
    assert str(old["risk"]).startswith("risk: probability") and old["std"].converged
    atol = {name: result.error * (0.7 if name != "mean" else 1) for name, result in old.items()}
    for name, new in solve(
        *make_format_4.problem_and_goals(WORLD), atol=atol, checkpoint=path
    ).items():
        assert_covers(new, make_format_4.EXACT[name])
        assert new.history[: len(old[name].history)] == old[name].history


def test_the_table_names_each_goal_within_100_columns(capsys):
    problem, sag = sagging(degree=2)
    goals = {"the sag\nat the middle of the long span": sag, "σ": goasc.std(sag)}
    goasc.solve(problem, goals, rtol=0.1)
    head, *rows = capsys.readouterr().out.splitlines()
    assert head.startswith("goal ") and {len(line) for line in (head, *rows)} == {100}
    assert {row[:19].strip() for row in rows} == {"the sag a~long span", "σ"}


def test_a_goal_that_cannot_converge_ends_alone():
    problem, sag = sagging(degree=2)
    with pytest.warns(RuntimeWarning, match="for the goal 'never'"):
        found = solve(problem, {"never": goasc.probability(sag < 0), "mean": sag}, rtol=1e-6)
    assert not found["never"].converged
    assert_covers(found["mean"], SAG.mean())


def test_an_interrupt_carries_all_results():
    def interrupt(record):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(*four_goals(), callback=interrupt)
    assert [abs(r.value - EXACT[n]) <= r.error for n, r in caught.value.result.items()] == [
        True
    ] * 4


def test_the_distribution_marks_the_limit_and_the_quantile_with_its_bar(results):
    ax = goasc.plot.distribution(results["risk"], samples=1000)
    assert ax.lines[0].get_xdata()[0] == LIMIT
    number = with_error(results["risk"].value, results["risk"].error, "probability")
    assert ax.lines[0].get_label().endswith(f"probability {number}".replace("+-", "±"))
    quantile = results[0.99]
    bar = goasc.plot.distribution(quantile, samples=1000).patches[-1]
    assert (bar.get_x(), bar.get_width()) == pytest.approx(
        (quantile.value - quantile.error, 2 * quantile.error)
    )
    pyplot.close("all")


@pytest.mark.parallel
@pytest.mark.parametrize(
    "goals, options, words",
    [
        (lambda q: {}, {}, "dict of goals is empty"),
        (lambda q: {"a": q}, {"rtol": {"b": 0.1}}, r"rtol names \['b'\]"),
        (lambda q: {"a": q}, {"atol": {"a": -1}}, "not negative"),
        (lambda q: q, {"rtol": {"a": 0.1}}, "must be a number"),
        (lambda q: {1: q, "1": q}, {}, "read the same"),
        (lambda q: {"a": q, "b": 3.0}, {}, "In the goal 'b'"),
        (lambda q: {"a": q, "b": q}, {"method": goasc.BPRS()}, "BPRS adapts to one goal"),
    ],
)
@pytest.mark.both_layouts
def test_a_bad_dict_is_refused(goals, options, words):
    problem, sag = sagging()
    with pytest.raises((ValueError, TypeError), match=words):
        solve(problem, goals(sag), **options)


@pytest.mark.parallel
@pytest.mark.spread
def test_a_goal_evaluates_no_integral_of_another(monkeypatch):
    """So twice the goals take no more than twice the element tensors, of whatever functionals."""
    calls, kernel = [], Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda *given: calls.append(1) or kernel(*given))

    def work(count):
        problem, _ = sagging(degree=2)
        x = ufl.SpatialCoordinate(problem.u.function_space.mesh)[0]
        goals = {j: (x + j) * problem.u ** (1 + j % 2) * ufl.dx for j in range(count)}
        calls.clear()
        results = solve(problem, goals, rtol=1e-2, degree=2)
        assert_covers(results[2], 2.5 * SAG.mean())
        return len(calls)

    assert work(12) <= 2 * work(6)


@pytest.mark.parallel
@pytest.mark.parametrize("family", [("P", 2, (2,)), ("RT", 1)])
@pytest.mark.both_layouts
def test_stored_functionals_agree_with_their_assemblers(family):
    msh = mesh.create_unit_square(WORLD, 3, 3)
    space, x = fem.functionspace(msh, family), ufl.SpatialCoordinate(msh)
    trial, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = goasc.Problem(ufl.inner(trial, v) * ufl.dx, v[0] * ufl.dx)
    u, n = problem.u, ufl.FacetNormal(msh)
    forms = [
        ufl.conditional(x[0] < 0.4, ufl.sin(x[1]) * u[1], ufl.div(u)) * ufl.dx + u[0] * ufl.ds,
        ufl.dot(u, n) * x[0] * ufl.ds,
        (u[0] + 1) * ufl.dx,
        abs(u[1]) * ufl.dx,
    ]
    with discretised(problem, dict(enumerate(forms)), assembly="graphs") as discretisation:
        functionals, here = discretisation.model.goal.functionals, discretisation.space
        stored = [all(part.as_load for part in form) for form in functionals]
        assert stored == [True, True, False, False]
        state = State(np.empty(0), np.sin(here.global_dofs), here)
        cells = np.array([form(state) for form in discretisation.goal_forms])
        loads = np.array([form(state) for form in discretisation.derivatives])
        integrals, slopes = discretisation.integrals, np.array([2.0, -3.0, 0.0, 5.0])
        assert integrals.by_cell(state) == pytest.approx(cells, abs=1e-13)
        assert integrals.values(state) == pytest.approx(cells.sum(axis=1), abs=1e-13)
        assert integrals.derivative(state, slopes, [0, 1, 3]) == pytest.approx(slopes @ loads)
