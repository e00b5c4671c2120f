"""Every solver against a solution that lies in the space."""

from mpi4py import MPI

import cases
import large
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from small_problems import resistance
from ufl import dx, grad, inner
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.assembly.pattern import absolute_product
from dolfinx_goasc.equations.linear.enrichment import LinearEnrichment
from dolfinx_goasc.linalg.factorisations import Sparse
from dolfinx_goasc.linalg.strategy import beats_multigrid, may_fill_little

WORLD = MPI.COMM_WORLD
Y = np.array([0.3])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("n", "degree", "vector", "lower", "options", "expected"),
    [
        (3, 2, False, "none", {}, ("preonly", "cholesky")),
        (3, 2, False, "advection", {}, ("preonly", "lu")),
        (3, 2, False, "none", {"ksp_type": "cg", "pc_type": "jacobi"}, ("cg", "jacobi")),
        (7, 3, False, "none", {}, ("cg", "mg")),
        (7, 3, False, "advection", {}, ("gmres", "mg")),
        (7, 3, False, "indefinite", {}, ("preonly", "lu")),
        (14, 1, True, "none", {}, ("cg", "gamg")),
        (7, 2, True, "none", {}, ("cg", "mg")),
    ],
    ids=str,
)
@pytest.mark.both_layouts
def test_the_solver_suits_the_problem(n, degree, vector, lower, options, expected):
    msh = mesh.create_unit_cube(WORLD, n, n, n)
    u, v, x = cases.symbols(msh, degree, (3,) if vector else None)
    k = 1e-12 * (2 + goasc.RandomVariable(msh, cases.UNIFORM) * x[1])

    def form(w):
        extra = {"none": 0 * w, "advection": 5 * w.dx(0), "indefinite": -900 * w}[lower]
        return -k * (inner(ufl.sym(grad(w)) if vector else grad(w), grad(v)) + inner(extra, v)) * dx

    truth = ufl.as_vector([x[1], x[2], x[0]]) if vector else x[0] * x[1]
    problem = goasc.Problem(form(u), form(truth), [goasc.Dirichlet(truth, cases.side(msh, 0, 1))])
    with discretised(problem, inner(problem.u, problem.u) * dx, petsc_options=options) as forms:
        system, p = forms.system(Y), forms.space.coordinates
        exact = p[:, [1, 2, 0]].ravel() if vector else p[:, 0] * p[:, 1]
        np.testing.assert_allclose(system.primal(), exact, atol=1e-7)
        # The dual gives the goal's response to any load.
        load, derivative = np.cos(np.arange(len(exact))), forms.goal_derivative(Y, exact)
        response = forms.space.pair(derivative, system.solve(load))
        assert forms.space.pair(load, system.dual(exact)) == pytest.approx(response, rel=1e-6)
        assert (
            forms.solvers.linear()._main.ksp.getType(),
            forms.solvers.linear()._main.ksp.pc.getType(),
        ) == expected


@pytest.mark.parallel
def test_a_multiple_of_the_last_matrix_keeps_its_factor():
    """-(k u')' = 0 with a unit flux, and k = y₀ on the left half, y₀ y₁ on the right."""
    msh = mesh.create_unit_square(WORLD, 6, 6)
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=2)
    problem, goal = resistance(msh, 2, lambda x: y[0] * ufl.conditional(x[0] < 0.5, 1, y[1]))
    states = []
    with discretised(problem, goal) as forms:
        for point in np.array([[1, 1], [0.3, 1], [-7e9, 1], [1, 1], [1, 1 + 1e-9], [2, 3]]):
            (found,) = forms.functionals(point, forms.system(point).primal())
            assert found == pytest.approx((1 + 1 / point[1]) / 2 / point[0], rel=1e-12, abs=0)
            states.append(forms.solvers.linear()._matrix.petsc.stateGet())
    assert np.sign(np.diff(states)).tolist() == [0, 0, 0, 1, 1]


FORMS = {
    "elasticity": lambda u, v, k, n: k * inner(large.stress(u, 2.1), grad(v)) * dx,
    "Nitsche": lambda u, v, k, n: k * (inner(grad(u) * n, v) + inner(u, grad(v) * n)) * ufl.ds,
    "one-sided": lambda u, v, k, n: k * inner(grad(u) * n, v) * ufl.ds,
    "advection": lambda u, v, k, n: inner(u.dx(1), v) * dx,
    "rotation": lambda u, v, k, n: k * (u[0] * v[1] - u[1] * v[0]) * dx,
    "unequal coupling": lambda u, v, k, n: (k * u[0] * v[1] + (k + 1) * u[1] * v[0]) * dx,
}


@pytest.mark.parametrize("name", FORMS)
def test_a_form_is_known_to_be_symmetric_if_its_matrix_is(name):
    msh = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    u, v, x = cases.symbols(msh, 2, (3,))
    k = ufl.exp(goasc.RandomVariable(msh, cases.UNIFORM) * x[0])
    a = inner(u, v) * dx + FORMS[name](u, v, k, ufl.FacetNormal(msh))
    problem = goasc.Problem(a, v[0] * dx)
    with discretised(problem, problem.u[0] * dx) as forms:
        matrix, pattern = forms.matrix(Y), forms.operator.pattern
        assert forms.operator.is_symmetric == (abs(matrix - matrix.T).max() < 1e-12)
        if forms.operator.is_symmetric:
            half = pattern.half(matrix.data)
            assert abs(half + half.T - matrix).max() < 1e-12


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.floats(0, 0.5), st.integers(1, 50), st.booleans())
def test_sparse_products_and_factors_agree_with_dense_ones(size, density, strip, symmetric):
    rng = np.random.default_rng(size)
    mask = rng.random((size, size)) < density / 2
    dense = (mask | mask.T) * rng.standard_normal((size, size)) + 3 * size * np.eye(size)
    dense = dense + dense.T if symmetric else dense
    matrix, x = sparse.csr_array(dense), rng.standard_normal(size)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dolfinx_goasc.assembly.pattern.STRIP", strip)
        assert absolute_product(matrix, x) == pytest.approx(abs(dense) @ abs(x))
    places = sparse.csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr))
    factors, scales = Sparse(places, symmetric), np.array([[1.0], [1e-30]])
    found = factors.solve(scales * matrix.data, scales * (dense @ x))
    factors.close()
    assert found == pytest.approx(np.array([x, x]))


@pytest.mark.parametrize(("k", "f"), [(1.0, 1e-310), (1e-310, 1e-310), (1e-200, 1e-310)])
def test_denormal_loads_and_operators(k, f):
    """Degree 2 is exact for -k u'' = 2f."""
    msh = mesh.create_unit_interval(WORLD, 4)
    u, v, _ = cases.symbols(msh, 2)
    problem = cases.diffusion(fem.Constant(msh, k), u, v, fem.Constant(msh, 2 * f) * v * dx)
    with discretised(problem, problem.u * dx) as forms:
        x, found = forms.space.coordinates[:, 0], forms.system(np.empty(0)).primal()
    np.testing.assert_allclose(found / (f / k), x * (1 - x), atol=1e-9)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_the_vertex_shares_add_up_to_the_change():
    """For a quadratic goal nothing is left over, whatever the operator, rules and boundary data."""
    msh = mesh.create_unit_square(WORLD, 3, 3)
    u, v, x = cases.symbols(msh, 1)
    y = goasc.RandomVariable(msh, cases.UNIFORM)
    a = (ufl.exp(y * ufl.sin(5 * x[0])) * inner(grad(u), grad(v)) + 3 * u.dx(1) * v) * dx(degree=1)
    problem = goasc.Problem(
        a, ufl.cos(4 * x[1]) * v * dx, [goasc.Dirichlet(ufl.exp(x[0] + y * x[1]))]
    )
    with discretised(problem, ufl.sin(3 * x[0]) * problem.u**2 * dx(degree=1)) as forms:
        enrichment = LinearEnrichment(forms)
        (change,) = enrichment(Y, forms.system(Y).primal(), [forms.model.goal], 1e-9)
        enrichment.close()
    assert abs(change.change) > 1e-3
    assert abs(change.remainder) < 1e-13


@pytest.mark.parallel
@pytest.mark.parametrize(("length", "preconditioner"), [(2, "mg"), (40, "cholesky")])
@pytest.mark.both_layouts
def test_slow_multigrid_gives_way_to_a_small_factor(length, preconditioner):
    """A bar is stretched by a unit stress. The random loads also bend it."""
    msh = mesh.create_box(WORLD, [(0, 0, 0), (length, 1, 1)], (18, 4, 4))
    u, v, _ = cases.symbols(msh, 2, (3,))
    a = goasc.RandomVariable(msh, cases.UNIFORM) * inner(ufl.sym(grad(u)), grad(v)) * dx
    end = cases.facet_measure(msh, cases.side(msh, 0, length))(1)
    problem = goasc.Problem(a, v[0] * end, [goasc.Dirichlet((0, 0, 0), cases.side(msh, 0, 0))])
    with discretised(problem, problem.u[0] * end) as forms:
        system = forms.system(Y)
        system.require_regular()
        assert forms.functionals(Y, system.primal())[0] == pytest.approx(length / Y[0], rel=1e-7)
        assert forms.solvers.linear()._main.ksp.pc.getType() == preconditioner


@pytest.mark.parallel
@pytest.mark.parametrize(("cells", "is_small"), [((300, 4, 4), True), ((22, 22, 22), False)])
def test_a_factor_that_fills_much_is_never_taken(cells, is_small):
    """However slow multigrid is, for the memory's sake."""
    msh = mesh.create_unit_cube(WORLD, *cells)
    u, v, _ = cases.symbols(msh, 1)
    a = goasc.RandomVariable(msh, cases.UNIFORM) * (inner(grad(u), grad(v)) + u * v) * dx
    problem = goasc.Problem(a, v * dx)
    with discretised(problem, problem.u * dx) as forms:
        forms.system(Y).primal()
        matrix = forms.solvers.linear()._assembled().petsc
        assert may_fill_little(forms.space) == is_small
        assert beats_multigrid(matrix, forms.space.comm, pace=1e6) == is_small


@pytest.mark.parallel
def test_an_old_factor_serves_a_few_solves_of_a_new_matrix_and_not_many():
    msh = mesh.create_unit_cube(WORLD, 7, 7, 7)
    u, v, x = cases.symbols(msh, 2)
    k = 1 + goasc.RandomVariable(msh, cases.UNIFORM) * x[0]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, v * dx, [goasc.Dirichlet(0.0)])
    with discretised(problem, problem.u * dx) as forms:
        forms.system(Y).require_regular()
        system, stale = forms.system(2 * Y), []
        for _ in range(8):
            system.require_regular()
            stale.append(forms.solvers.linear()._is_stale)
    assert stale[0] and not stale[-1]
