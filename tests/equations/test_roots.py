"""A nonlinear run stays on its branch, however close another root is, or says that it could not."""

from mpi4py import MPI

import numpy as np
import pytest
import roots
import ufl
from cases import facet_measure, mean_of, side
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from small_problems import assert_covers, solve, unit_box
from ufl import ds, dx, grad, inner
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.equations.nonlinear.folds import ritz_values

pytestmark = pytest.mark.parallel


def unknown(guess, cells=4, degree=1, shape=()):
    V = fem.functionspace(msh := unit_box(1, cells), ("P", degree, shape))
    u = fem.Function(V)
    u.x.array[:] = guess
    return msh, u, ufl.TestFunction(V)


def reactive_wall(flux, law, guess, source=0.0):
    """-c'' = source sin(πx), with c(0) = 1. The goal is c(1), where the flux leaves."""
    msh, c, v = unknown(guess)
    wall, x = facet_measure(msh, side(msh, 0, 1))(1), ufl.SpatialCoordinate(msh)
    F = (c.dx(0) * v.dx(0) - fem.Constant(msh, source) * ufl.sin(np.pi * x[0]) * v) * dx
    F += flux(c, goasc.RandomVariable(msh, law, name="y")) * v * wall
    return goasc.NonlinearProblem(F, c, [goasc.Dirichlet(1.0, side(msh, 0, 0))]), c * wall


def at_wall(flux, y, floor=0.0, source=0.0):
    supply = 1 + source / np.pi
    return optimize.brentq(lambda c: flux(c, y) + c - supply, floor, supply, xtol=1e-16)


def goals_at(problem, goal, values):
    """The goal at each value of the one variable, solved in this order."""
    with discretised(problem, goal) as forms:
        return [forms.functionals(y, forms.solution(y))[0] for y in np.array(values)[:, None]]


def recombination(c, rate):
    return rate * c**2


def saturating(c, rate):
    return rate * c / (1e-3 + c)


def sigmoid(c, rate):
    return rate * c**2 / (1e-5 + c**2)


@pytest.mark.parametrize(
    ("flux", "law", "values"),
    [
        (recombination, stats.uniform(9e5, 2e5), [1.1e6, 9e5, 6e6, 1e10, 10.0]),
        (saturating, stats.uniform(0.4, 0.2), [0.6, 0.7, 1.5, 4.0, 0.9]),
        (sigmoid, stats.uniform(0.4, 0.2), [0.6, 0.7, 1.5, 4.0, 0.9]),
    ],
    ids=["fold", "pole", "near pole"],
)
@pytest.mark.both_layouts
def test_a_prediction_that_points_at_the_negative_root_is_not_followed(flux, law, values):
    expected = [at_wall(flux, y) for y in values]
    assert goals_at(*reactive_wall(flux, law, 0.0), values) == pytest.approx(expected, rel=1e-6)


def test_two_roots_that_move_together_by_far_more_than_their_gap():
    def flux(c, floor):
        return 1e6 * (c - floor) ** 2

    values = [0.35, 0.1, 0.6]
    goals = goals_at(*reactive_wall(flux, stats.uniform(0.2, 0.2), 1.0), values)
    assert goals == pytest.approx([at_wall(flux, y, floor=y) for y in values], rel=1e-8)


def test_two_walls_that_would_change_sign_together():
    """The Jacobian's determinant has one sign at both roots."""
    msh, c, v = unknown(0.41)
    y = goasc.RandomVariable(msh, stats.uniform(0.3, 0.2))
    F = (c.dx(0) * v.dx(0) - 2 * v) * dx + 1e4 * (c - y) ** 2 * v * ds
    assert goals_at(goasc.NonlinearProblem(F, c), c / 2 * ds, [0.5]) == pytest.approx([0.51])


def test_a_species_in_small_units_beside_one_in_large():
    msh, u, v = unknown(0.0, shape=(2,))
    u.x.array[:] = np.resize([1.0, 1e-9], len(u.x.array))
    y, c = goasc.RandomVariable(msh, stats.uniform(0.3, 0.2)), 1e9 * u[1]
    F = (inner(grad(u), grad(v)) + (u[0] ** 3 - 2 * y) * v[0]) * dx
    F += 1e-9 * ((c - y) ** 2 - 1e-4) * v[1] * dx
    assert goals_at(goasc.NonlinearProblem(F, u), c * dx, [0.5]) == pytest.approx([0.51])


@pytest.mark.spread
def test_the_first_solution_is_on_the_guesss_side_of_a_pole():
    """Newton's method goes from c = 1 straight to a root near -1."""
    goals = goals_at(*reactive_wall(saturating, stats.uniform(1, 2), 1.0), [2.0])
    assert goals == pytest.approx([at_wall(saturating, 2.0)])


@pytest.mark.parametrize("flux", [recombination, saturating])
@pytest.mark.both_layouts
def test_a_new_mesh_keeps_the_root_although_its_seed_is_negative(flux):
    law = stats.uniform(1e5, 1e5)
    with discretised(*reactive_wall(flux, law, 1.0, source=6.0)) as forms:
        y, branch = np.array([1.5e5]), forms.branch
        u = forms.solution(y)
        branch.learn(forms.space, u - 0.01)
        forms.close()
        assert forms.solution(y) == pytest.approx(u, rel=1e-6)


def test_the_mean_of_a_recombination_with_a_strong_lognormal_rate():
    law = stats.lognorm(1.2, scale=1e6)
    result = solve(*reactive_wall(recombination, law, 0.0, source=3.0), rtol=1e-3)
    assert_covers(result, mean_of(lambda y: at_wall(recombination, y, source=3.0), law))


def cubic(guess, law):
    """u³ - u = y, whose lower branch ends at y = 0.385."""
    msh, u, v = unknown(guess)
    y = goasc.RandomVariable(msh, law, name="y")
    return goasc.NonlinearProblem((u.dx(0) * v.dx(0) + (u**3 - u - y) * v) * dx, u), u * dx


def test_a_long_step_over_two_folds_is_seen():
    """The Jacobian is positive on both branches, and Newton's first step lands on the upper."""
    with pytest.raises(goasc.SolveError, match=r"at y = 6\..*stopped at y = 0\.38.*fold"):
        goals_at(*cubic(-1.0, stats.uniform(-1, 2)), [6.0])


@pytest.mark.spread
def test_a_first_solution_that_no_continuation_reaches_gets_a_warning():
    """At u = 0.5 the Jacobian is indefinite, and the only root is where it is not."""
    with pytest.warns(UserWarning, match="only by a jump"):
        (u,) = goals_at(*cubic(0.5, stats.uniform(-5, 2)), [-4.0])
    assert u**3 - u == pytest.approx(-4)


@pytest.mark.spread
def test_a_perfect_column_stays_straight():
    """The first component shortens it. The second would buckle once that exceeds π²."""
    msh, u, v = unknown(0.0, degree=2, shape=(2,))
    y, (shortening, angle) = goasc.RandomVariable(msh, stats.uniform(0, 10)), u
    F = (shortening + shortening**3 / 100 - y) * v[0] * dx
    F += (angle.dx(0) * v[1].dx(0) - shortening * ufl.sin(angle) * v[1]) * dx
    problem = goasc.NonlinearProblem(F, u, [goasc.Dirichlet(0.0, component=1)])
    assert goals_at(problem, (shortening + angle**2) * dx, [100.0]) == pytest.approx([20.0])


def test_an_imperfect_column_buckles():
    """Euler's elastica reaches the angle θ at y = 4 K(m)², where m = sin²(θ / 2)."""
    msh, angle, v = unknown(0.0, cells=8, degree=2)
    y = goasc.RandomVariable(msh, stats.uniform(4, 2))
    F = (angle.dx(0) * v.dx(0) - (y * ufl.sin(angle) + 1e-5) * v) * dx
    problem = goasc.NonlinearProblem(F, angle, [goasc.Dirichlet(0.0)])
    m = np.sin(0.75) ** 2
    (height,) = goals_at(problem, ufl.sin(angle) * dx, [4 * special.ellipk(m) ** 2])
    assert height == pytest.approx(2 * np.sqrt(m) / special.ellipk(m), rel=1e-3)


def test_a_denominator_may_vanish_where_its_quotient_is_smooth():
    msh, u, v = unknown(1.0)
    y = goasc.RandomVariable(msh, stats.uniform(0.4, 0.2))
    problem = goasc.NonlinearProblem((u.dx(0) * v.dx(0) + (y - u / (ufl.exp(u) - 1)) * v) * dx, u)
    (u,) = goals_at(problem, u * dx, [2.0])
    assert u / np.expm1(u) == pytest.approx(2)


def test_too_few_steps_are_not_blamed_on_a_fold():
    """Each step lowers u by about one."""
    msh, u, v = unknown(80.0)
    y = goasc.RandomVariable(msh, stats.uniform(1, 1))
    problem = goasc.NonlinearProblem((u.dx(0) * v.dx(0) + (ufl.exp(u) - y) * v) * dx, u)
    with discretised(problem, u * dx) as forms, pytest.raises(goasc.SolveError) as error:
        forms.solution(np.array([1.5]))
    assert "after 50" in str(error.value) and "snes_max_it" in str(error.value)
    assert "fold" not in str(error.value)
    assert_covers(solve(problem, u * dx, petsc_options={"snes_max_it": 100}), np.log(4) - 1)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.05, 20), st.floats(1e-3, 1), st.booleans())
def test_arnoldis_method_finds_a_faint_negative_mode_and_invents_none(seed, size, share, negative):
    rng = np.random.default_rng(seed)
    values, start = rng.uniform(0.5, 2, 50), rng.standard_normal(50)
    start /= np.linalg.norm(start)
    values[0], start[0] = -size if negative else size, share
    start /= np.linalg.norm(start)
    estimates = ritz_values(lambda v: values * v, start, np.ones(50), 30, MPI.COMM_SELF)
    assert np.any(estimates.real < 0) == negative


@pytest.mark.long
def test_a_bend_in_the_bulk_counts_while_the_nodes_go_to_the_tails():
    """A saturating rate bends sharply where it can just consume the supply."""
    problem, goal, exact, *_ = roots.build(122, "saturation", MPI.COMM_WORLD)
    assert_covers(solve(problem, goal, rtol=1e-3), exact)


@pytest.mark.long
def test_a_step_from_within_a_dip_does_not_cross_it():
    """Under Hill's kinetics a large rate leaves c below K, and a negative root lies far away."""
    problem, goal, exact, rtol, *_ = roots.build(1018, "saturation", MPI.COMM_WORLD)
    assert_covers(solve(problem, goal, rtol=rtol), exact)
