"""A slender body turns far, and is solved at about the cost of plain Newton steps."""

import numpy as np
import pytest
import ufl
from cases import facet_measure, side, symbols
from dolfinx import fem, mesh
from scipy import integrate, stats
from small_problems import WORLD
from ufl import dx, grad, inner
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.equations.nonlinear.continuation import Continuation
from dolfinx_goasc.equations.nonlinear.enrichment import NonlinearEnrichment
from dolfinx_goasc.equations.nonlinear.system import NonlinearSystem, Root

pytestmark = pytest.mark.parallel
LENGTH = 80


def cantilever(degree, median):
    """Saint Venant and Kirchhoff's, without lateral contraction. Its variable is P L² / (E I)."""
    msh = mesh.create_rectangle(WORLD, [(0, 0), (LENGTH, 1)], (20, 1))
    _, v, _ = symbols(msh, degree, (2,))
    u, tip = fem.Function(v.ufl_function_space()), facet_measure(msh, side(msh, 0, LENGTH))(1)
    F = ufl.Identity(2) + grad(u)
    stress = 12 * LENGTH**2 * F * (F.T * F - ufl.Identity(2)) / 2
    load = goasc.RandomVariable(msh, stats.uniform(median - 0.1, 0.2))
    residual = inner(stress, grad(v)) * dx - load * v[1] * tip
    clamp = goasc.Dirichlet((0.0, 0.0), side(msh, 0, 0))
    return goasc.NonlinearProblem(residual, u, [clamp]), u[1] / LENGTH * tip


def elastica(load):
    """The tip's rise over the length, from the angle, its slope and the height along the arc."""
    arc = np.linspace(0, 1, 50)
    return integrate.solve_bvp(
        lambda s, q: np.array([q[1], -load * np.cos(q[0]), np.sin(q[0])]),
        lambda clamp, tip: np.array([clamp[0], tip[1], clamp[2]]),
        arc,
        np.zeros((3, len(arc))),
        tol=1e-8,
    ).y[2, -1]


def test_the_first_solution_needs_no_continuation():
    y = np.array([2.0])
    with discretised(*cantilever(3, 2.0)) as forms:
        assert forms.functionals(y, forms.solution(y))[0] == pytest.approx(elastica(2), rel=1e-3)
        assert forms.branch.steps <= 12


def test_an_enriched_solution_takes_one_jacobian():
    y = np.array([0.7])
    with discretised(*cantilever(2, 0.7)) as forms:
        u, steps = forms.solution(y), forms.branch.steps
        enrichment = NonlinearEnrichment(forms)
        (error,) = enrichment(y, u, [forms.model.goal], 1e-8)
        assert forms.branch.steps == steps + 1
        (from_the_guess,) = enrichment.rich.functionals(y, enrichment.rich.solution(y))
        assert error.goal == pytest.approx(from_the_guess, rel=1e-7)
        enrichment.close()


def test_one_jacobian_does_not_hide_a_small_mode_that_repels():
    """The first component converges in one step. The second is small, and has no root."""
    msh = mesh.create_unit_square(WORLD, 2, 2)
    _, v, _ = symbols(msh, 1, (2,))
    u, k = fem.Function(v.ufl_function_space()), goasc.RandomVariable(msh, stats.uniform(0.5, 1))
    problem = goasc.NonlinearProblem(((u[0] - k) * v[0] + (u[1] ** 2 + 3e-6) * v[1]) * dx, u)
    with discretised(problem, u[0] * dx) as forms:
        field = np.tile([0.0, 1e-3], forms.space.size // 2)
        continuation = Continuation(forms, forms.branch)
        start = Root(NonlinearSystem.at(forms, np.ones(1)), field)
        assert continuation.beside(start, rtol=1e-2) is None
        continuation.close()
