"""An ill-conditioned operator is solved, or its rounding is in the bar. It is not singular."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from cases import facet_measure, side, symbols
from dolfinx import fem, mesh
from scipy import stats
from small_problems import WORLD, assert_covers, solve, unit_box
from ufl import dot, ds, dx, grad, inner, sym
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.spatial import system
from dolfinx_goasc.spatial.action import Action

pytestmark = pytest.mark.parallel
LAW, MEAN_RECIPROCAL = stats.lognorm(0.3), np.exp(0.045)


def strip(thickness):
    return mesh.create_rectangle(WORLD, [(0, 0), (1, thickness)], (50, 1))


@pytest.mark.parametrize("thickness", [1e-3, 1e-4])
@pytest.mark.both_layouts
def test_a_thin_cantilever_bends_as_a_beam(thickness):
    """Under its weight, the mean deflection is 0.6 / (E t²), up to terms in t²."""
    u, v, _ = symbols(msh := strip(thickness), 3, (2,))
    a = goasc.RandomVariable(msh, LAW) * inner(sym(grad(u)), sym(grad(v))) * dx
    problem = goasc.Problem(a, v[1] * dx, [goasc.Dirichlet((0.0, 0.0), side(msh, 0, 0))])
    result = solve(problem, thickness * problem.u[1] * dx, rtol=1e-3)
    assert result.converged
    assert abs(result.value - 0.6 * MEAN_RECIPROCAL) <= result.error + 2 * thickness**2


@pytest.mark.spread
def test_a_thin_strip_whose_end_is_moved():
    """The load is then huge, and the residual beside it small. The deflection is cubic."""
    u, v, _ = symbols(msh := strip(3e-4), 3, (2,))
    a = goasc.RandomVariable(msh, LAW) * inner(sym(grad(u)), sym(grad(v))) * dx
    bcs = [goasc.Dirichlet((0.0, 0.0), side(msh, 0, 0)), goasc.Dirichlet(1.0, side(msh, 0, 1), 1)]
    problem = goasc.Problem(a, 0, bcs)
    result = solve(problem, problem.u[1] / 3e-4 * dx, rtol=1e-4)
    assert result.converged and abs(result.value - 3 / 8) <= result.error + 1e-7


@pytest.mark.spread
def test_a_thin_strip_with_large_strains_allowed():
    """The load is so small that the deflection is that of the linear beam."""
    V = fem.functionspace(msh := strip(1e-3), ("P", 3, (2,)))
    u, v, modulus = fem.Function(V), ufl.TestFunction(V), goasc.RandomVariable(msh, LAW)
    strain = sym(grad(u)) + grad(u).T * grad(u) / 2
    F = ufl.derivative(modulus * inner(strain, strain) / 2 * dx, u, v) - 1e-10 * v[1] * dx
    problem = goasc.NonlinearProblem(F, u, [goasc.Dirichlet((0.0, 0.0), side(msh, 0, 0))])
    result = solve(problem, 1e7 * u[1] * dx, rtol=3e-3)
    assert result.converged and abs(result.value - 0.6 * MEAN_RECIPROCAL) <= result.error + 1e-5


def anisotropic(ratio, angle):
    """A square, turned by an angle, is held at the two sides along which conduction is fast."""
    msh = unit_box(2, 4)
    bcs = [goasc.Dirichlet(0.0, side(msh, 0, end)) for end in (0, 1)]
    c, s = np.cos(angle), np.sin(angle)
    msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ [[c, s], [-s, c]]
    u, v, x = symbols(msh, 2)
    slow, fast = ufl.as_vector((c, s)), ufl.as_vector((-s, c))
    k = goasc.RandomVariable(msh, LAW) * ufl.outer(slow, slow) + ratio * ufl.outer(fast, fast)
    load = np.pi**3 / 2 * ufl.sin(np.pi * dot(slow, x)) * v * dx
    problem = goasc.Problem(inner(k * grad(u), grad(v)) * dx, load, bcs)
    return problem, problem.u * dx


@pytest.mark.parametrize(("ratio", "angle"), [(1e12, 0.0), (1e10, 0.5)])
@pytest.mark.both_layouts
def test_strong_anisotropy(ratio, angle):
    assert_covers(solve(*anisotropic(ratio, angle), rtol=1e-4), MEAN_RECIPROCAL)


def test_rounding_that_cannot_be_avoided_is_in_the_bar_and_the_reason():
    """The entries of a turned tensor hold the slow conductivity to a few digits only."""
    with pytest.warns(RuntimeWarning, match="rounding error"):
        result = solve(*anisotropic(1e13, 0.5), rtol=1e-5)
    assert abs(result.value - MEAN_RECIPROCAL) <= result.error < 0.1


@pytest.mark.spread
def test_a_goal_that_vanishes_at_the_centre_keeps_the_fast_solvers(monkeypatch):
    u, v, _ = symbols(msh := unit_box(1, 4), 2)
    y = goasc.RandomVariable(msh, stats.norm())
    problem = goasc.Problem(u.dx(0) * v.dx(0) * dx, 12 * (1 + y**2) * v * dx, [goasc.Dirichlet(0)])
    actions = []
    monkeypatch.setattr(system, "Action", lambda *given: actions.append(1) or Action(*given))
    result = solve(problem, goasc.integral(problem.u * dx) - 1, rtol=1e-3)
    assert_covers(result, 1.0)
    assert not actions


@pytest.mark.parametrize(("dim", "cells", "degree"), [(1, 7, 8), (1, 5000, 3), (2, 20, 4)])
@pytest.mark.both_layouts
def test_a_singular_operator_is_not_taken_for_an_ill_conditioned_one(dim, cells, degree):
    u, v, _ = symbols(unit_box(dim, cells), degree)
    problem = goasc.Problem((1.37 * inner(grad(u), grad(v)) + u.dx(0) * v) * dx, v * dx)
    refused = pytest.raises(goasc.SolveError, match="singular")
    with discretised(problem, problem.u * dx) as forms, refused:
        forms.system(np.empty(0)).require_regular()


def test_the_action_is_that_of_the_matrix():
    msh = unit_box(2, 3)
    V = fem.functionspace(msh, mixed_element([element(f, "triangle", 2) for f in ("RT", "P")]))
    (q, p), (r, w), x = ufl.TrialFunctions(V), ufl.TestFunctions(V), ufl.SpatialCoordinate(msh)
    k = ufl.conditional(x[0] < goasc.RandomVariable(msh, LAW), ufl.exp(x[1]), 3)
    a = (k * dot(q, r) + ufl.div(q) * w + p.dx(1) * r[0]) * dx + p * r[1] * ds
    problem = goasc.Problem(a + p * w * facet_measure(msh, side(msh, 0, 1))(1), w * dx)
    with discretised(problem, problem.u[2] * dx, assembly="graphs") as forms:
        system, field = forms.system(np.array([0.4])), np.cos(np.arange(forms.space.size))
        for transpose in (False, True):
            expected = system.times(field, transpose)
            np.testing.assert_allclose(system.action()(field, transpose), expected, atol=1e-12)
