"""Errors, limits and long searches lose nothing that a run has found."""

import sys

import numpy as np
import pytest
import ufl
from cases import diffusion, symbols
from dolfinx import fem, mesh
from scipy import stats
from small_problems import SAG, TORSION_MEAN, WORLD, assert_covers, sagging, solve, torsion
from ufl import dx

import dolfinx_goasc as goasc
from dolfinx_goasc.adaptive import deadline
from dolfinx_goasc.model import limits
from dolfinx_goasc.results import progress


@pytest.mark.parallel
@pytest.mark.parametrize("error", [ZeroDivisionError("no"), SystemExit(3), StopIteration()])
@pytest.mark.both_layouts
def test_any_error_of_a_callback_carries_the_last_result(error):
    records = []

    def callback(record):
        records.append(record)
        if len(records) == 2 and WORLD.rank == WORLD.size - 1:
            raise error

    with pytest.raises(type(error)) as caught:
        solve(*torsion(), rtol=1e-8, callback=callback)
    result = caught.value.result
    assert result.history == records and len(records) == 2 and not result.converged
    assert repr(error) in result.reason and result.solution.mean().x.array.max() > 0


@pytest.mark.filterwarnings("error:The run did not converge")
def test_a_warning_that_is_made_an_error_carries_the_result():
    with pytest.raises(RuntimeWarning, match="max_iterations") as caught:
        solve(*torsion(), rtol=1e-8, max_iterations=2)
    assert caught.value.result.value == pytest.approx(TORSION_MEAN, rel=0.1)


@pytest.mark.parallel
@pytest.mark.spread
@pytest.mark.slow
def test_two_sampled_goals_that_draw_different_points():
    """Only the step spreads its points into the tails. The mean's result lists those too."""
    msh = mesh.create_unit_interval(WORLD, 8)
    u, v, x = symbols(msh, 2)
    k = goasc.RandomVariable(msh, stats.lognorm(1.5), size=8)
    layers = sum(ufl.conditional(abs(8 * x[0] - i - 0.5) < 0.5, k[i], 0.0) for i in range(8))
    problem = diffusion(layers, u, v, v * dx)
    mean = goasc.integral(problem.u * dx)
    goals = {"step": ufl.conditional(mean > 0.3, 1, 0), "mean": mean}
    step, mean = solve(problem, goals, rtol={"step": 0.3, "mean": 0.03}).values()
    assert step.converged and mean.converged and mean.history[-1].rule == "sampling"
    fewer, more = sorted(({*map(tuple, r.points)} for r in (step, mean)), key=len)
    assert fewer <= more and len(mean.points) == mean.history[-1].points


@pytest.mark.parallel
@pytest.mark.parametrize("limit", ["max_dofs", "points"])
@pytest.mark.both_layouts
def test_the_limit_of_one_goal_does_not_end_another(limit, monkeypatch):
    """One goal needs many points and no finer mesh. The other needs the reverse, or nearly."""
    msh = mesh.create_unit_interval(WORLD, 2)
    u, v, _ = symbols(msh, 1)
    y = goasc.RandomVariable(msh, stats.uniform(0, 1), size=6)
    problem = diffusion(1.0, u, v, v * dx)
    area = goasc.integral(problem.u * dx)
    goals = {"many": area * ufl.cos(sum(y)), "few": area}
    budget = {"max_dofs": 300} if limit == "max_dofs" else {}
    if limit == "points":
        monkeypatch.setattr("dolfinx_goasc.adaptive.default_method.MAX_STATES", 40)
    with pytest.warns(RuntimeWarning, match="'many'"):
        results = solve(problem, goals, rtol={"many": 1e-9, "few": 1e-4}, degree=1, **budget)
    assert limit in results["many"].reason
    assert_covers(results["few"], 1 / 12)


def cubic(cells=8):
    """-u'' + u³ = 100 k, which takes several Newton steps from zero."""
    msh = mesh.create_unit_interval(WORLD, cells)
    space = fem.functionspace(msh, ("Lagrange", 2))
    u, v = fem.Function(space), ufl.TestFunction(space)
    k = goasc.RandomVariable(msh, stats.uniform(1, 1))
    residual = (u.dx(0) * v.dx(0) + (u**3 - 100 * k) * v) * dx
    return goasc.NonlinearProblem(residual, u, [goasc.Dirichlet(0.0)]), u * dx


@pytest.mark.parallel
@pytest.mark.spread
def test_a_long_search_for_the_first_solution_ends_at_the_deadline(monkeypatch):
    monkeypatch.setattr(deadline, "SEARCH", np.inf)  # as if each search were short
    with pytest.warns(RuntimeWarning, match="max_seconds=0 is spent"):
        assert len(solve(*cubic(), max_seconds=0).history) == 1
    monkeypatch.setattr(deadline, "SEARCH", 0.0)
    with pytest.raises(goasc.SolveError, match="max_seconds=0 is too short for Newton") as caught:
        solve(*cubic(), max_seconds=0)
    assert caught.value.result is None
    assert solve(*cubic(), max_seconds=1e6).converged


@pytest.mark.parallel
@pytest.mark.spread
def test_a_survey_that_outlasts_the_deadline_leaves_a_result_without_a_bar(monkeypatch):
    monkeypatch.setattr(deadline, "SEARCH", 0.0)
    u, v, x = symbols(mesh.create_unit_interval(WORLD, 4), 2)
    problem = diffusion(1.0, u, v, (1 + ufl.exp(-(((x[0] - 0.4) / 1e-4) ** 2))) * v * dx)
    with pytest.warns(RuntimeWarning, match="max_seconds=0 is spent"):
        result = solve(problem, problem.u * dx, max_seconds=0)
    assert result.error == np.inf and result.mesh is u.ufl_function_space().mesh


def test_a_log_shows_a_long_search(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET", 0.0)
    monkeypatch.setattr(progress, "REPEAT", 0.0)
    solve(*cubic(), progress=True)
    search, table = capsys.readouterr().out.split("step            value")
    assert "first solution: Newton step 3," in search and "Newton" not in table
    assert "\x1b" not in search


@pytest.mark.parametrize("name", ["_linearise", "call", "apply"])
def test_ctrl_c_within_the_callbacks_of_newtons_method(name):
    def interrupt(frame, event, argument):
        code = frame.f_code
        if event == "call" and code.co_name == name and code.co_filename.endswith("newton.py"):
            raise KeyboardInterrupt

    problem, goal = cubic()
    with pytest.raises(KeyboardInterrupt) as caught:
        sys.setprofile(interrupt)
        try:
            solve(problem, goal)
        finally:
            sys.setprofile(None)
    assert caught.value.result is None and solve(problem, goal).converged


@pytest.mark.parametrize(
    ("variable", "live"), [("PMI_SIZE", True), ("OMPI_COMM_WORLD_SIZE", False)]
)
def test_the_terminal_of_an_open_mpi_rank_may_be_a_file(variable, live, monkeypatch, capsys):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setattr(progress, "REDRAW", -1)
    monkeypatch.delenv("OMPI_COMM_WORLD_SIZE", raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv(variable, "1")
    progress.Progress(True).bar(1, 2)
    assert ("\x1b" in capsys.readouterr().out) == live


def nested(start, depth):
    """The identity on positive numbers, this many operations deep."""
    for _ in range(depth // 2):
        start = ufl.ln(ufl.exp(start))
    return start


def test_input_beyond_the_limits_is_refused():
    problem, goal = sagging()
    msh, law = problem.u.function_space.mesh, stats.norm()
    u, v, x = symbols(msh, 1)
    deep = nested(1 + x[0], 20 * limits.MOST_DEPTH)
    halves = [goasc.RandomVariable(msh, law, limits.MOST_VARIABLES // 2 + 1) for _ in range(2)]
    attempts = [
        lambda: goasc.RandomVariable(msh, law, size=10**12),
        lambda: goasc.RandomVariable(msh, [law] * (limits.MOST_VARIABLES + 1)),
        lambda: goasc.fourier_field(mesh.create_unit_square(WORLD, 1, 1), 10**12),
        lambda: solve(problem, halves[0][0] * halves[1][0] * goal),
        lambda: solve(problem, dict.fromkeys(range(limits.MOST_GOALS + 1), goal)),
        lambda: solve(problem, nested(goal, 20 * limits.MOST_DEPTH)),
        lambda: solve(problem, deep * problem.u * dx),
    ]
    for changed in (
        lambda: diffusion(deep, u, v, v * dx),
        lambda: diffusion(1.0, u, v, deep * v * dx),
        lambda: goasc.Problem(u * v * dx, v * dx, [goasc.Dirichlet(deep)]),
        lambda: goasc.Problem(u.dx(0) * v.dx(0) * dx, v * dx, nullspace=[deep]),
    ):
        attempts.append(lambda make=changed: solve(other := make(), other.u * dx))
    for attempt in attempts:
        with pytest.raises(ValueError, match="the limit is"):
            attempt()


@pytest.mark.slow
def test_an_expression_at_the_limit_of_depth_is_solved():
    problem, _ = sagging(degree=2)
    before, deep = sys.getrecursionlimit(), limits.MOST_DEPTH - 10
    x = ufl.SpatialCoordinate(problem.u.function_space.mesh)
    weight = nested(1 + x[0], deep) - x[0]
    result = solve(problem, nested(goasc.integral(weight * problem.u * dx), deep))
    assert_covers(result, SAG.mean())
    assert sys.getrecursionlimit() == before
