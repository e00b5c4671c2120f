"""Nonlinear equations: Newton's method, its error, and the branch that it follows."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import facet_measure, mean_of, side
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from scipy import integrate, optimize, stats
from small_problems import WORLD, assembled, assert_covers, solve, unit_box
from ufl import dot, dx, grad, inner
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.equations.nonlinear import equation
from dolfinx_goasc.equations.nonlinear.branch import Branch

pytestmark = pytest.mark.parallel
HEATING = stats.uniform(0.5, 4)


def unknown(msh, degree, shape=None):
    V = fem.functionspace(msh, ("P", degree, shape) if shape else ("P", degree))
    return fem.Function(V), ufl.TestFunction(V)


def warm_conductor(law=HEATING, comm=WORLD):
    """The conductivity rises with the temperature, and u + b u² / 2 = 4 x (1 - x)."""
    u, v = unknown(msh := mesh.create_unit_square(comm, 4, 4), 1)
    F = ((1 + goasc.RandomVariable(msh, law, name="b") * u) * inner(grad(u), grad(v)) - 8 * v) * dx
    return goasc.NonlinearProblem(
        F, u, [goasc.Dirichlet(0, side(msh, 0, p)) for p in (0, 1)]
    ), u * dx


def heat(b):
    return integrate.quad(lambda s: (np.sqrt(1 + 8 * b * s * (1 - s)) - 1) / b, 0, 1)[0]


def bratu(law, height=0.0):
    u, v = unknown(msh := unit_box(1, 4), 2)
    u.interpolate(lambda x: height * np.sin(np.pi * x[0]))
    F = (u.dx(0) * v.dx(0) - goasc.RandomVariable(msh, law, name="rate") * ufl.exp(u) * v) * dx
    return goasc.NonlinearProblem(F, u, [goasc.Dirichlet(0.0)]), u * dx


def bratus(rate, bracket=(0, 4.79)):
    c = optimize.brentq(lambda c: c - np.sqrt(2 * rate) * np.cosh(c / 4), *bracket)
    return integrate.quad(lambda s: -2 * np.log(np.cosh((s - 0.5) * c / 2) / np.cosh(c / 4)), 0, 1)[
        0
    ]


@pytest.mark.three_ranks
@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
@pytest.mark.both_layouts
def test_a_sample_takes_at_most_three_steps_and_their_error_is_in_the_bar(rtol, monkeypatch):
    branch = Branch()
    monkeypatch.setattr(equation, "Branch", lambda: branch)
    problem, goal = warm_conductor()
    result = solve(problem, goal, rtol=rtol)
    assert_covers(result, mean_of(heat, HEATING))
    parts = result.history[-1].parts
    assert 0 < branch.steps <= 3 * branch.samples
    assert 0 < parts["newton"] < result.error == pytest.approx(sum(parts.values()))
    assert not problem.u.x.array.any()


@pytest.mark.parametrize("slack", [1e-3, 1e-6])
@pytest.mark.both_layouts
def test_newtons_method_leaves_less_than_the_slack(slack):
    found, points = [], np.linspace(0.5, 4.5, 7)[:, None]
    for allowed in (slack, 1e-14):
        with discretised(*warm_conductor()) as forms:
            found.append([forms.functionals(y, forms.solution(y, allowed))[0] for y in points])
    assert 0 < np.abs(np.divide(*found) - 1).max() < slack


@pytest.mark.parametrize("power", [2, 3, 5])
@pytest.mark.both_layouts
def test_a_multiple_root_is_not_left_early(power):
    """There a correction is only a fraction of the error."""
    u, v = unknown(unit_box(1), 1)
    u.x.array[:] = 2
    with discretised(goasc.NonlinearProblem((u - 1) ** power * v * dx, u), u * dx) as forms:
        assert forms.solution(np.empty(0), 1e-3) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("height", "bracket"), [(0, (0, 4.79)), (3, (4.8, 20))])
@pytest.mark.both_layouts
def test_the_first_guess_chooses_the_branch(height, bracket):
    law = stats.uniform(1, 2.4)
    problem, goal = bratu(law, height)
    before = problem.u.x.array.copy()
    assert_covers(solve(problem, goal, rtol=1e-4), mean_of(lambda r: bratus(r, bracket), law))
    assert np.array_equal(problem.u.x.array, before)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("law", "words"), [(stats.uniform(2, 2), "4. "), (stats.uniform(4, 1), "4.5")]
)
@pytest.mark.both_layouts
def test_a_sample_past_a_fold_is_named(law, words):
    with pytest.raises(goasc.SolveError, match=rf"failed at rate = {words}.*last residual.*fold"):
        solve(*bratu(law), rtol=1e-3)


@pytest.mark.spread
def test_a_branch_is_not_left_for_another():
    """u³ - u = y folds at 0.385, and beyond that has a solution only on its upper branch."""
    u, v = unknown(msh := unit_box(1), 1)
    u.x.array[:] = -1
    y = goasc.RandomVariable(msh, stats.uniform(-1, 2), name="y")
    problem = goasc.NonlinearProblem((u.dx(0) * v.dx(0) + (u**3 - u - y) * v) * dx, u)
    with pytest.raises(goasc.SolveError, match="fold"):
        solve(problem, u * dx)


@pytest.mark.long
@pytest.mark.spread
def test_statistics_and_a_checkpoint(shared_path):
    problem, goal = warm_conductor()
    goals = {"std": goasc.std(goal), "low": goasc.quantile(goal, 0.1)}
    first = solve(problem, goals, rtol=3e-2, checkpoint=shared_path / "a.goasc")
    results = solve(problem, goals, rtol=2e-3, checkpoint=shared_path / "a.goasc")
    variance = mean_of(lambda b: heat(b) ** 2, HEATING) - mean_of(heat, HEATING) ** 2
    assert_covers(results["std"], variance**0.5)
    assert_covers(results["low"], heat(4.1))
    assert results["std"].history[: len(first["std"].history)] == first["std"].history
    problem.u.x.array[:] = 1
    with pytest.raises(ValueError, match="another problem"):
        solve(problem, goals, checkpoint=shared_path / "a.goasc")


@pytest.mark.long
def test_sampling():
    u, v = unknown(msh := unit_box(1, 4), 2)
    y = goasc.RandomVariable(msh, stats.uniform(), size=6)
    largest = y[0]
    for own in list(y)[1:]:
        largest = ufl.max_value(largest, own)
    F = ((1 + 4 * largest * u) * u.dx(0) * v.dx(0) - 8 * v) * dx
    result = solve(goasc.NonlinearProblem(F, u, [goasc.Dirichlet(0.0)]), u * dx, rtol=3e-3)
    assert result.history[-1].rule == "sampling"
    assert_covers(result, mean_of(lambda b: heat(4 * b), stats.beta(6, 1)))


@pytest.mark.spread
def test_continuation_keeps_to_a_discrete_laws_values():
    """Between its two values the conductivity has no root, and from one the other is far."""
    u, v = unknown(msh := unit_box(1, 4), 2)
    y = goasc.RandomVariable(msh, stats.bernoulli(0.4))
    F = ((1 + 300 * ufl.sqrt(8 * (y - 0.5) ** 2 - 1) * y * u) * u.dx(0) * v.dx(0) - 8 * v) * dx
    result = solve(goasc.NonlinearProblem(F, u, [goasc.Dirichlet(0.0)]), u * dx, rtol=1e-3)
    assert_covers(result, 0.6 * 2 / 3 + 0.4 * heat(300))


@pytest.mark.long
def test_contact_with_a_spring_bed():
    """A string under a load f sinks into a bed of stiffness c, from the depth g on."""
    u, v = unknown(msh := unit_box(1, 5), 2)
    law, c, g = stats.uniform(4, 4), 400.0, 0.25
    F = (
        u.dx(0) * v.dx(0) + (c * ufl.max_value(u - g, 0) - goasc.RandomVariable(msh, law)) * v
    ) * dx

    def exact(f):
        def mismatch(s):
            return g / s - f * s / 2 - f / c**0.5 * np.tanh(c**0.5 * (0.5 - s))

        s = optimize.brentq(mismatch, 1e-3, 0.5)
        bed = (g + f / c) * (0.5 - s) - f / c**1.5 * np.tanh(c**0.5 * (0.5 - s))
        return 2 * (g * s / 2 + f * s**3 / 12 + bed)

    result = solve(goasc.NonlinearProblem(F, u, [goasc.Dirichlet(0.0)]), u * dx, rtol=3e-3)
    assert_covers(result, mean_of(exact, law))


@pytest.mark.long
def test_a_conductivity_with_a_kink():
    u, v = unknown(msh := unit_box(1, 5), 1)
    law, s = stats.uniform(5, 3), (np.arange(10_000) + 0.5) / 10_000
    flux = (1 + 5 * ufl.max_value(u - 0.4, 0)) * u.dx(0)
    F = (flux * v.dx(0) - goasc.RandomVariable(msh, law) * v) * dx

    def exact(f):
        excess = np.maximum((w := f * s * (1 - s) / 2) - 0.4, 0)
        return np.mean(w - excess + (np.sqrt(1 + 10 * excess) - 1) / 5)

    result = solve(goasc.NonlinearProblem(F, u, [goasc.Dirichlet(0.0)]), u * dx, rtol=1e-2)
    assert_covers(result, mean_of(exact, law))


def cantilever(msh, degree, load):
    """A neo-Hookean beam, whose tip sinks by about half its length."""
    u, v = unknown(msh, degree, (2,))
    F, tip = ufl.Identity(2) + grad(u), facet_measure(msh, side(msh, 0, 5))(1)
    J = ufl.det(F)
    energy = ((inner(F, F) - 2) / 2 - ufl.ln(J) + ufl.ln(J) ** 2 / 2) * dx(degree=2 * degree)
    V = u.function_space
    clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, side(msh, 0, 0)), V)
    return ufl.derivative(energy, u, v) + load * v[1] * tip, u, [clamp], u[1] * tip


@cache
def sag_by_dolfinx():
    """The mean by Gauss's rule, with DOLFINx's own solver on a graded mesh of degree 4."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, 16, 6)
    x = msh.geometry.x
    x[:, 0], x[:, 1] = 5 * x[:, 0] ** 2, np.sin(np.pi * (x[:, 1] - 0.5)) / 2 + 0.5
    F, u, bcs, sag = cantilever(msh, 4, load := fem.Constant(msh, 0.0))
    options = {"pc_type": "lu", "snes_linesearch_type": "none", "snes_error_if_not_converged": True}
    plain = NonlinearProblem(F, u, bcs=bcs, petsc_options=options, petsc_options_prefix="beam")
    (nodes, weights), values = np.polynomial.legendre.leggauss(4), []
    for load.value in (0.004, 0.008, *(0.02 + 0.01 * nodes)):
        plain.solve()
        values.append(assembled(sag))
    return weights @ values[2:] / 2


@pytest.mark.long
def test_a_hyperelastic_beam():
    msh = mesh.create_rectangle(WORLD, [(0, 0), (5, 1)], (10, 2))
    *stated, sag = cantilever(msh, 1, goasc.RandomVariable(msh, stats.uniform(0.01, 0.02)))
    exact = WORLD.bcast(sag_by_dolfinx() if WORLD.rank == 0 else None)
    assert_covers(solve(goasc.NonlinearProblem(*stated), sag, rtol=2e-3), exact)
    assert exact < -2


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The error bar does not cover")
def test_the_caveats_are_those_of_the_linear_equation():
    """With w = u + u² / 2 they are the same problem."""
    u, v = unknown(msh := unit_box(2, 8), 1)
    field = goasc.karhunen_loeve(msh, "gaussian", correlation_length=0.3, std=0.3, terms=2)
    (f := fem.Function(u.function_space)).interpolate(lambda x: 20 * np.sin(np.pi * x[0]))
    w, k, bcs = ufl.TrialFunction(u.function_space), ufl.exp(field), [goasc.Dirichlet(0.0)]
    problem = goasc.Problem(k * inner(grad(w), grad(v)) * dx, f * v * dx, bcs)
    linear = solve(problem, problem.u * dx, rtol=3e-3)
    F = (k * (1 + u) * inner(grad(u), grad(v)) - f * v) * dx
    result = solve(goasc.NonlinearProblem(F, u, bcs), (u + u**2 / 2) * dx, rtol=3e-3)
    assert abs(result.value - linear.value) <= result.error + linear.error
    assert result.caveats["data"] == pytest.approx(linear.caveats["data"], rel=0.1)
    assert 1 / 3 < result.caveats["truncation"] / linear.caveats["truncation"] < 3


def test_an_insulated_body():
    """With w = u + u³ / 3 the equation is linear, and u is odd about the middle."""
    u, v = unknown(msh := unit_box(1, 4), 2)
    x, size = ufl.SpatialCoordinate(msh), goasc.RandomVariable(msh, stats.uniform(10, 10))
    F = ((1 + u**2) * u.dx(0) * v.dx(0) - size * ufl.cos(np.pi * x[0]) * v) * dx
    result = solve(goasc.NonlinearProblem(F, u, nullspace=[1]), (u + u**3 / 3) ** 2 * dx, rtol=1e-5)
    assert_covers(result, 700 / 3 / 2 / np.pi**4)


def test_the_users_options_reach_the_snes_but_do_not_loosen_the_bar():
    options = {"snes_type": "newtonls", "snes_linesearch_type": "none", "snes_rtol": 0.5}
    options |= {"snes_error_if_not_converged": True, "ksp_type": "preonly", "pc_type": "lu"}
    result = solve(*warm_conductor(), rtol=1e-4, petsc_options=options)
    assert_covers(result, mean_of(heat, HEATING))
    with pytest.raises(ValueError, match=r"no solver.*snes_type"):
        solve(*warm_conductor(), petsc_options={"snes_type": "none such"})


@pytest.mark.spread
def test_what_is_refused():
    u, v = unknown(msh := unit_box(2), 1)
    F, walls = (dot(grad(u), grad(u)) * dot(grad(u), grad(v)) - v) * dx, [goasc.Dirichlet(0.0)]
    with pytest.raises(goasc.SolveError, match="regular at the first guess"):
        solve(goasc.NonlinearProblem(F, u, walls), u * dx)
    with pytest.raises(TypeError, match="NonlinearProblem"):
        goasc.Problem(F, 0)
    with pytest.raises(TypeError, match="in place of a trial function"):
        goasc.NonlinearProblem(ufl.derivative(F, u), u)
    with pytest.raises(ValueError, match="does not depend on u"):
        goasc.NonlinearProblem(F, u.copy())
    with pytest.raises(TypeError, match="Block forms"):
        goasc.NonlinearProblem([F], [u])
    with pytest.raises(ValueError, match="BPRS does not cover a nonlinear equation"):
        solve(*warm_conductor(), method=goasc.BPRS())
    with pytest.raises(ValueError, match="does not cover a nonlinear equation"):
        goasc.certify(solve(*warm_conductor(), rtol=0.1))
    k = goasc.RandomVariable(msh, stats.norm(1, 0.3))
    F = (k * (1 + u**2) * dot(grad(u), grad(v)) - v) * dx
    with pytest.raises(goasc.SolveError, match="leading coefficient changes sign"):
        solve(goasc.NonlinearProblem(F, u, walls), u * dx)

    class TimeDerivative(ufl.classes.Variable):
        """As Irksome names its operator."""

    with pytest.raises(ValueError, match="Time-dependent"):
        goasc.NonlinearProblem(TimeDerivative(u) * v * dx + F, u)
