"""Each fast path against DOLFINx's plain assembly, and cut cells against exact measures."""

import os

from mpi4py import MPI

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from random_forms import Expressions, random_mesh
from small_problems import unit_box
from ufl import dot, grad, inner
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.assembly.quadrature import MAX_DEGREE
from dolfinx_goasc.elements.rules import simplex_rule

WORLD = MPI.COMM_WORLD
NO_PARAMETERS = np.empty(0)
UNOPTIMISED = {"cffi_extra_compile_args": ["-O0"]}


def coefficient(path, msh, x, y):
    if path == "stored":
        return 3 + y[0] * ufl.sin(x[0]) + ufl.exp(y[1]) / (2 + y[2]) * x[0] ** 2
    if path == "series":
        return ufl.exp(sum(y[j] * ufl.cos(j * x[0]) / (j + 1) for j in range(20)))
    if path == "long affine":
        return 9 + sum(y[j] * ufl.cos(j * x[0]) / (j + 1) for j in range(20))
    if path == "modes":
        modes = fem.Function(fem.functionspace(msh, ("Lagrange", 2, (20,))))
        modes.interpolate(lambda p: np.sin(np.arange(20)[:, None] * p[0]) / 9)
        return ufl.exp(dot(y, modes))
    branch = ufl.conditional(ufl.And(y[0] > 0, ufl.Not(x[0] > 0.5)), ufl.erf(y[1] * x[0]), 0.2)
    return 4 + branch + ufl.atan2(x[0], 2 + y[2]) + ufl.max_value(y[3], x[0]) ** 1.5


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("path", "dim", "degree", "vector"),
    [
        ("stored", 2, 2, True),
        ("series", 2, 4, False),
        ("long affine", 1, 3, False),
        ("modes", 3, 3, False),
        ("general", 2, 1, False),
    ],
)
@pytest.mark.both_layouts
def test_a_fast_path_equals_plain_assembly(path, dim, degree, vector):
    msh = unit_box(dim, 2 if dim == 3 else 5)
    msh.geometry.x[:, :dim] += 0.1 * msh.geometry.x[:, :dim].prod(axis=1, keepdims=True)
    u, v, x = cases.symbols(msh, degree, (dim,) if vector else None)
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=20)
    k, n = coefficient(path, msh, x, y), ufl.FacetNormal(msh)
    dx, ds = ufl.dx(degree=5), ufl.ds(degree=4)  # both sides must use one rule
    strain = ufl.sym(grad(u)) if vector else grad(u)
    a = k * (inner(strain, grad(v)) + inner(u.dx(0), v)) * dx + inner(dot(grad(u), n), v) * ds
    w = x if vector else x[0]
    problem = goasc.Problem(a, k * inner(w, v) * dx + y[0] * inner(w, v.dx(0)) * ds)
    goal = k * ufl.sin(inner(problem.u, w)) * dx + inner(grad(problem.u), grad(problem.u)) * ds

    y.value[:] = point = np.cos(np.arange(20))
    problem.u.interpolate(lambda p: np.exp(p[:dim]) if vector else np.exp(p.sum(axis=0)))
    field = problem.u.x.array
    with discretised(problem, goal) as forms:
        assert all(part.terms for part in forms.model.integrals)
        pairs = [
            (forms.matrix(point) @ field, ufl.action(a, problem.u)),
            (forms.load(point), problem.L),
            (forms.goal_derivative(point, field), ufl.derivative(goal, problem.u, v)),
        ]
        for own, form in pairs:
            plain = fem.assemble_vector(fem.form(form)).array
            np.testing.assert_allclose(own, plain, rtol=1e-10, atol=1e-11)
        plain = WORLD.allreduce(fem.assemble_scalar(fem.form(goal)))
        assert forms.functionals(point, field)[0] == pytest.approx(plain, rel=1e-12)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 3), st.floats(0.05, 0.95), st.floats(0.05, 0.95))
def test_flat_cuts_are_integrated_exactly(dim, a, b):
    """The corner simplex with legs (a, b, b), and its side on x = 0."""
    msh = unit_box(dim, 2)
    u, v, x = cases.symbols(msh, 2)
    inside = ufl.conditional(x[0] / a + sum(x[i] / b for i in range(1, dim)) < 1, 1.0, 0.0)
    problem = goasc.Problem(inside * u.dx(0) * v * ufl.dx, inside * v * ufl.dx)
    on_side = cases.facet_measure(msh, cases.side(msh, 0, 0))(1)
    side = b ** (dim - 1) / [1, 1, 2][dim - 1]
    with discretised(problem, inside * (1 + problem.u) * on_side) as forms:
        space, p = forms.space, forms.space.coordinates[:, 0]
        first, second = side * a**2 / dim / (dim + 1), 2 * side * a**3 / dim / (dim + 1) / (dim + 2)
        assert space.pair(forms.load(NO_PARAMETERS), p) == pytest.approx(first, 1e-6)
        assert space.pair(forms.matrix(NO_PARAMETERS) @ p**2, p) == pytest.approx(2 * second, 1e-6)
        assert forms.functionals(NO_PARAMETERS, p)[0] == pytest.approx(side, 1e-6)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_no_rule_has_a_point_on_a_face_or_a_negative_weight(dim):
    for degree in range(MAX_DEGREE + 1):
        rule = simplex_rule(dim, degree)
        assert min(rule.positions.min(), rule.weights.min()) > 0


@pytest.mark.parametrize("degree", [2, 4])
def test_an_interface_along_the_faces_of_tetrahedra_is_exact(degree):
    u, v, x = cases.symbols(unit_box(3, 2), degree)
    problem = goasc.Problem(u * v * ufl.dx, v * ufl.dx)
    with discretised(problem, ufl.conditional(x[0] < 0.5, problem.u**2, 0) * ufl.dx) as forms:
        assert forms.functionals(NO_PARAMETERS, np.ones(forms.space.size)) == pytest.approx(
            [0.5], 1e-13
        )


def test_a_curved_cut_converges_at_second_order():
    msh = unit_box(2, 5)
    u, v, x = cases.symbols(msh, 1)
    disc = ufl.conditional((x[0] - 0.47) ** 2 + (x[1] - 0.52) ** 2 < 0.09, 1.0, 0.0)
    problem, errors = goasc.Problem(u * v * ufl.dx, v * ufl.dx), []
    for halvings in (2, 4):
        with discretised(problem, disc * problem.u * ufl.dx, halvings) as forms:
            errors.append(
                forms.functionals(NO_PARAMETERS, np.ones(forms.space.size))[0] - 0.09 * np.pi
            )
    assert 10 < errors[0] / errors[1] < 25


def test_a_cut_follows_the_parameters():
    msh = unit_box(2)
    u, v, x = cases.symbols(msh, 1)
    edge = goasc.RandomVariable(msh, cases.UNIFORM)
    problem = goasc.Problem(u * v * ufl.dx, ufl.conditional(x[0] < edge, v, 0) * ufl.dx)
    with discretised(problem, problem.u * ufl.dx) as forms:
        for position in (0.2, 0.77):
            assert WORLD.allreduce(forms.load(np.array([position])).sum()) == pytest.approx(
                position
            )


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize(("dim", "gdim"), [(1, 1), (2, 2), (3, 3), (2, 3)])
@settings(max_examples=int(os.environ.get("EXAMPLES", 1)), derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
@pytest.mark.both_layouts
def test_random_expressions_mean_what_they_mean_to_dolfinx(dim, gdim, seed):
    """Compiling is the cost, so one vector form holds many expressions, each in a component."""
    rng, count = np.random.default_rng([seed, dim, gdim]), 10
    msh = random_mesh(rng, dim, gdim)
    draw, (u, v, _) = Expressions(rng, msh), cases.symbols(msh, 1, (count,))
    dx, ds = ufl.dx(degree=2), ufl.ds(degree=2)  # both sides must use one rule
    load = sum(draw(3) * v[i].dx(0) * dx + draw(3, True) * v[i] * ds for i in range(count))
    a = draw(2) * inner(u.dx(0), v) * dx + draw(2, True) * u[0] * v[1].dx(gdim - 1) * ds
    problem = goasc.Problem(a, load)
    problem.u.x.array[:] = np.cos(np.arange(len(problem.u.x.array)))
    with discretised(problem, problem.u[0] * dx) as forms:
        assert all(part.terms for part in forms.model.integrals)
        y = draw.y.value[: len(forms.model.parameters)]
        own = forms.load(y) - forms.matrix(y) @ problem.u.x.array
    residual = fem.form(load - ufl.action(a, problem.u), jit_options=UNOPTIMISED)
    plain = fem.assemble_vector(residual).array
    assert np.isfinite(plain).all()
    np.testing.assert_allclose(own, plain, rtol=1e-10, atol=1e-11)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(2, 3), st.integers(0, 2**32))
def test_the_walls_of_a_box_have_exact_normals_and_positions(dim, seed):
    msh = random_mesh(np.random.default_rng(seed), dim, dim)
    (u, v, x), n = cases.symbols(msh, 1), ufl.FacetNormal(msh)
    sides, end = np.ptp(msh.geometry.x[:, :dim], axis=0), msh.geometry.x[:, 0].max()
    problem = goasc.Problem(u * v * ufl.dx, v * ufl.dx)
    tests = n[0] > 0, n[0] < 0, ufl.eq(n[0], 1), ufl.eq(x[0], end)
    goal = sum(goasc.integral(ufl.conditional(t, problem.u, 0) * ufl.ds) for t in tests)
    with discretised(problem, goal) as forms:
        areas = forms.functionals(NO_PARAMETERS, np.ones(forms.space.size))
    assert areas == pytest.approx([sides[1:].prod()] * 4, 1e-13)


def test_a_branch_that_is_taken_nowhere_may_fail_in_the_parameters():
    msh = unit_box(1)
    u, v, x = cases.symbols(msh, 1)
    y = goasc.RandomVariable(msh, cases.UNIFORM)
    problem = goasc.Problem(u * v * ufl.dx, ufl.conditional(x[0] > 2, ufl.ln(y), y) * v * ufl.dx)
    with discretised(problem, problem.u * ufl.dx) as forms:
        assert forms.load(np.array([-0.5])).sum() == pytest.approx(-0.5)
