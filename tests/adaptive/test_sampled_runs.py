"""Runs that change to sampling: their bars, their results, and their checkpoints."""

import shutil

from mpi4py import MPI

import cases
import chaos
import numpy as np
import pytest
import sampling
import ufl
from data import make_format_3, make_format_5
from dolfinx import mesh
from matplotlib import pyplot
from scipy import integrate, special, stats
from small_problems import WORLD, assembled, assert_covers, resistance, signature, solve
from ufl import dx
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.spatial.first_order import FirstOrder

pytestmark = pytest.mark.filterwarnings("ignore:The run did not converge")
CRACKED = special.ndtr(-1 / np.sqrt(2))


def torsion(law, coefficient=lambda y: 1, load=lambda y: 1, comm=WORLD, **keywords):
    """The goal is the load over the coefficient."""
    msh = mesh.create_unit_square(comm, 4, 4)
    u, v, x = cases.symbols(msh, 2)
    y = goasc.RandomVariable(msh, law, name="y", **keywords)
    problem = cases.diffusion(coefficient(y), u, v, load(y) * (1 + 0 * x[0]) * v * dx)
    return problem, problem.u / cases.SQUARE_TORSION * dx


def cracked(comm=WORLD):
    """The goal is (1 + 3 [y0 + y1 > 1]) exp(y2 / 4). The last variable does nothing."""

    def k(y):
        return ufl.conditional(y[0] + y[1] > 1, 0.25, 1) / ufl.exp(y[2] / 4)

    return *torsion(stats.norm(), k, comm=comm, size=4), (1 + 3 * CRACKED) * np.exp(1 / 32)


def strong_field(comm=WORLD):
    """A rod whose resistance is the integral of a lognormal field of 30 equal modes."""
    msh = mesh.create_unit_interval(comm, 8)
    y = goasc.RandomVariable(msh, stats.norm(), size=30)

    def k(x):
        return ufl.exp(sum(0.25 * y[j] * ufl.cos(j * x[0]) for j in range(30)))

    def moment(s):
        return np.exp(np.sum((0.25 * np.cos(np.arange(30) * s)) ** 2) / 2)

    return *resistance(msh, 2, k), integrate.quad(moment, 0, 1, limit=200)[0]


@pytest.fixture(scope="module")
def result():
    problem, goal, exact = cracked()
    assert_covers(found := solve(problem, goal, rtol=3e-3), exact)
    return found


def test_the_table_and_the_history_name_the_rule(capsys, tmp_path):
    found = goasc.solve(*cracked()[:2], rtol=0.05)
    rules = [record.rule for record in found.history]
    assert rules[0] == "grid" and rules[-1] == "sampling" and "samples" in repr(found)
    column = [row.split()[-1] for row in capsys.readouterr().out.splitlines()]
    assert column == ["rule", *(rule.replace("sampling", "qmc") for rule in rules)]
    found.save_history(tmp_path / "history.csv")
    table = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)
    assert table["sampled"].tolist() == [rule == "sampling" for rule in rules]
    assert found.points.shape == (found.history[-1].points, 4)


@pytest.mark.parallel
def test_the_surrogate_knows_its_error_and_the_variables(result):
    surrogate, y = result.surrogate, np.random.default_rng(0).standard_normal((20_000, 4))
    truth = (1 + 3 * (y[:, 0] + y[:, 1] > 1)) * np.exp(y[:, 2] / 4)
    assert surrogate.mean() == result.value
    assert 0.8 < surrogate.error / np.sqrt(np.mean((surrogate(y) - truth) ** 2)) < 1.5
    assert abs(surrogate.variance() - truth.var()) < surrogate.error**2 < truth.var() / 3
    first, second, third, idle = surrogate.sobol().total_order
    assert first == pytest.approx(second, abs=0.05) and first > third > 0.05 > 5 * idle


@pytest.mark.parallel
def test_the_fields_have_the_goals_moments(result):
    """The solution is the goal times one shape, whose integral is SQUARE_TORSION."""
    exact = cracked()[2]
    variance = (1 + 15 * CRACKED) * np.exp(1 / 8) - exact**2
    mean, spread = result.solution.mean(result.degree), result.solution.variance(result.degree)
    assert assembled(mean * dx) == pytest.approx(exact * cases.SQUARE_TORSION, rel=4e-3)
    assert spread.x.array == pytest.approx(variance * (mean.x.array / exact) ** 2, rel=0.03)
    low, high = (assembled(result.solution([s, s, 0, 0]) * dx) for s in (-0.5, 1))
    assert high > 2 * low > 0


def test_pictures_and_files(result, tmp_path):
    for name in goasc.plot.__all__:
        assert getattr(goasc.plot, name)(result).has_data()
        pyplot.close()
    goasc.write_fields(result, tmp_path / "fields.vtu")
    assert (tmp_path / "fields.vtu").stat().st_size
    result.save(tmp_path / "run")
    loaded, point = goasc.load(tmp_path / "run", WORLD), result.points[3]
    assert loaded.history == result.history and np.array_equal(loaded.points, result.points)
    assert loaded.surrogate(result.points) == pytest.approx(result.surrogate(result.points))
    for field in (lambda s: s.mean(), lambda s: s.variance(), lambda s: s(point)):
        assert signature(field(loaded.solution)) == pytest.approx(signature(field(result.solution)))


@pytest.mark.parallel
@pytest.mark.spread
@pytest.mark.slow
def test_a_run_that_stops_after_each_step_gives_the_same_answer(shared_path):
    problem, goal, exact = strong_field()
    whole, path = solve(problem, goal, rtol=2e-2), shared_path / "run"
    assert_covers(whole, exact)
    assert [record.rule for record in whole.history].count("sampling") > 2
    for steps in range(1, len(whole.history) + 1):
        found = solve(problem, goal, rtol=2e-2, checkpoint=path, max_iterations=steps)
    assert found.converged and len(found.history) == len(whole.history)
    assert (found.value, found.error) == pytest.approx((whole.value, whole.error), rel=1e-6)
    assert signature(found.solution.variance()) == pytest.approx(
        signature(whole.solution.variance())
    )


def test_an_interrupt_keeps_the_last_sampled_iteration():
    def interrupt(record):
        if record.rule == "sampling":
            raise KeyboardInterrupt

    problem, goal, exact = cracked()
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(problem, goal, rtol=1e-6, callback=interrupt)
    kept = caught.value.result
    assert not kept.converged and abs(kept.value - exact) <= kept.error < 0.2
    assert assembled(kept.solution.mean() * dx) == pytest.approx(exact * cases.SQUARE_TORSION, 0.05)


def test_a_file_of_version_3_loads_and_resumes(tmp_path):
    path = shutil.copy(make_format_3.PATH, tmp_path)
    old = goasc.load(path, WORLD)
    assert old.history[-1].rule == "sampling" and old.surrogate.sobol().groups == ((0, 1),)
    new = solve(*make_format_3.problem_and_goal(WORLD), atol=old.error / 2, checkpoint=path)
    assert_covers(new, make_format_3.EXACT)
    assert new.history[: len(old.history)] == old.history != new.history


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.not_alone
@pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF], ids=["spread", "grouped"])
@pytest.mark.both_layouts
def test_any_ranks_draw_the_same_points(comm):
    found = solve(*strong_field(comm)[:2], rtol=3e-2, comm=WORLD)
    alone = solve(*strong_field(MPI.COMM_SELF)[:2], rtol=3e-2)
    assert found.history[-1].rule == "sampling" and np.array_equal(found.points, alone.points)
    assert (found.value, found.error) == pytest.approx((alone.value, alone.error), rel=1e-6)
    assert signature(found.solution.mean()) == pytest.approx(signature(alone.solution.mean()))


def test_the_fields_that_are_kept_do_not_grow_with_the_samples(result):
    assert len(result.solution._fields) < 60 < len(result.points)


def test_the_first_order_estimate_has_the_slope_of_the_goal():
    problem, goal, _ = strong_field(MPI.COMM_SELF)
    step = 1e-5 * np.random.default_rng(0).standard_normal(30)
    with discretised(problem, goal) as forms:
        points = np.array([0.1 + step, 0.1 - step])
        solved = [forms.functionals(y, forms.system(y).primal()) for y in points]
        estimates = FirstOrder(forms, np.full(30, 0.1))(points)
    assert estimates[0] - estimates[1] == pytest.approx(solved[0] - solved[1], rel=1e-6)


@pytest.mark.parallel
def test_a_smoothed_exceedance_that_is_flat_at_the_nodes():
    problem, total = torsion(stats.norm(1, 0.1), load=lambda y: y[0] + y[1], size=2)
    goal = 1 + 5 * (1 + ufl.erf((goasc.integral(total) - 2.4) / 0.005))
    exact = 1 + 10 * special.ndtr(-0.4 / np.sqrt(0.02 + 0.005**2 / 2))
    assert_covers(solve(problem, goal, rtol=1e-2), exact)


def test_a_rare_overload_of_two_variables():
    def load(y):
        return 1 + y[2] / 10 + 500 * (1 + ufl.tanh((y[0] - y[1] - 6) / 1e-4))

    exact = 1 + 1000 * special.ndtr(-6 / np.sqrt(2))
    assert_covers(solve(*torsion(stats.norm(), load=load, size=3), rtol=3e-3), exact)


@pytest.mark.slow
def test_a_front_that_seldom_enters_the_domain():
    msh = mesh.create_unit_interval(WORLD, 4)
    y = goasc.RandomVariable(msh, stats.norm(-0.3, 0.1))
    problem, goal = resistance(msh, 1, lambda x: ufl.conditional(x[0] < y, 1 / 2001, 1.0))
    exact = 1 + 200 * (stats.norm.pdf(3) - 3 * stats.norm.sf(3))
    assert_covers(solve(problem, goal, rtol=3e-2), exact)


def test_correlated_discrete_variables():
    correlation, laws = [[1, 0.6], [0.6, 1]], [stats.bernoulli(0.5)] * 2
    problem, goal = torsion(laws, lambda y: 1 / (1 + y[0] * y[1]), correlation=correlation)
    found = solve(problem, goal, rtol=3e-3)
    assert_covers(found, 1.25 + np.arcsin(0.6) / (2 * np.pi))
    assert set(found.points.ravel()) == {0, 1}


def test_an_event_that_no_solve_comes_near_is_not_known():
    problem, total = torsion(stats.uniform(1, 1), load=lambda y: y[0] * y[1], size=2)
    found = solve(problem, ufl.conditional(goasc.integral(total) > 9, 1.0, 0.0), rtol=0.1)
    assert not found.converged and found.error == np.inf and "same at all" in found.reason


@pytest.mark.parallel
def test_a_sample_without_a_goal_is_named():
    def load(y):
        return ufl.conditional(abs(y[0] + y[1] - 0.7) < 0.02, -1, 1) + abs(y[0] - y[1]) / 9

    problem, total = torsion(stats.uniform(), load=load, size=2)
    with pytest.raises(goasc.SolveError, match=r"not finite at y\[0\] = "):
        solve(problem, ufl.sqrt(goasc.integral(total)))


def test_a_load_that_vanishes_at_the_centre_and_the_unit_pair_is_calibrated():
    problem, goal = make_format_5.problem_and_goal(WORLD)
    result = solve(problem, goal, rtol=3e-3, degree=1, max_iterations=10)
    assert_covers(result, make_format_5.EXACT)
    assert result.history[-1].rule == "sampling"


def test_a_loose_spread_in_many_variables_does_not_crawl_on_the_grid():
    problem, goal, _ = sampling.flow_cell(MPI.COMM_SELF)
    result = solve(problem, goasc.std(goal), rtol=0.1, refine=False, max_iterations=28)
    assert_covers(result, chaos.FLOW_CELL[1])
