"""Many points at once, against one at a time and against closed forms."""

from contextlib import contextmanager

from mpi4py import MPI

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import stats
from small_problems import one_cell_partitioner, resistance, unit_box
from ufl import dx, grad, inner
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.equations.finite_elements.discrete import MeshDiscrete
from dolfinx_goasc.equations.finite_elements.resolution import MeshResolution
from dolfinx_goasc.equations.linear import batches
from dolfinx_goasc.equations.linear.enrichment import LinearEnrichment
from dolfinx_goasc.linalg import serial_solver
from dolfinx_goasc.spatial.ellipticity import Ellipticity

WORLD = MPI.COMM_WORLD
POINTS = np.random.default_rng(0).uniform(-1, 1, (7, 4))

THREE_RANKS = "multiples", "advection", "fewer cells than ranks"

pytestmark = pytest.mark.parallel


@contextmanager
def batched(problem, goal, **options):
    """The solves in batches, the same point by point, and a list of the batches' single solves."""
    with discretised(problem, goal, **options) as forms:
        centre = np.zeros(len(forms.model.parameters.laws))
        ellipticity = Ellipticity(forms.model, forms.space.level, centre)
        system, singles = forms.system, []
        forms.system = lambda y: singles.append(y) or system(y)

        def one_by_one(points):
            fields = [ellipticity.check(y) or system(y).primal() for y in points]
            return np.array(fields), np.array(list(map(forms.functionals, points, fields)))

        resolution = MeshResolution(space=forms.space)
        discrete = MeshDiscrete(resolution, forms, ellipticity, LinearEnrichment)

        def together(points):
            return discrete.solve(points, 1e-9)

        together.cost = discrete.cost()
        yield together, one_by_one, singles


def assert_same(found, expected):
    for own, other in zip(found, expected, strict=True):
        assert own.shape == other.shape
        scale = WORLD.allreduce(np.abs(other).max(initial=0), MPI.MAX)
        assert np.abs(own - other).max(initial=0) <= 1e-10 * scale


def model(coefficient, lower=None, boundary=None, degree=2, msh=None):
    """-div(k grad u) + lower terms = f. The goal has a linear part, a flux and a square."""
    msh = msh or unit_box(2)
    u, v, x = cases.symbols(msh, degree)
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=4, name="y")
    k = coefficient(x, y)
    a = inner(k * grad(u), grad(v)) * dx + (lower(x, y, u, v) if lower else 0)
    bcs = [goasc.Dirichlet(boundary(x, y) if boundary else 0.0, cases.side(msh, 0, 0))]
    problem = goasc.Problem(a, (2 + y[3] * x[0]) * v * dx, bcs=bcs)
    w = problem.u
    parts = w * dx, (k * grad(w))[0] * dx, w**2 * ufl.ds
    return problem, sum(goasc.integral(part) ** 2 for part in parts)


def series(x, y):
    return ufl.exp(sum(y[m] * ufl.cos((m + 1) * x[0]) for m in range(4)))


def data_series():
    msh = unit_box(2)
    f = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (4,))))
    f.interpolate(lambda p: np.cos(np.arange(4)[:, None] * p[0] + p[1]))
    return model(lambda x, y: ufl.exp(ufl.dot(y, f)), msh=msh)


def tensor(x, y):
    return ufl.as_matrix([[1 + x[1], y[0] * ufl.cos(x[0] * y[1])], [y[0], 2]])


def advection(x, y, u, v):
    return 9 * y[1] * u.dx(0) * v * dx


def elasticity():
    msh = unit_box(2)
    u, v, x = cases.symbols(msh, 2, (2,))
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=4)
    a = inner(series(x, y) * ufl.sym(grad(u)), grad(v)) + (2 + y[0]) * ufl.div(u) * ufl.div(v)
    bcs = [goasc.Dirichlet(ufl.as_vector([y[1] * x[1], y[2]]), cases.side(msh, 0, 0))]
    problem = goasc.Problem(a * dx, v[1] * dx, bcs=bcs)
    return problem, inner(grad(problem.u), grad(problem.u)) * dx


def one_cell():
    return mesh.create_unit_interval(WORLD, 1, partitioner=one_cell_partitioner)


PROBLEMS = {
    "series": lambda: model(series),
    "linear elements": lambda: model(series, degree=1),
    "series of data": data_series,
    "affine": lambda: model(lambda x, y: 3 + y[0] * x[0] + y[1]),
    "multiples": lambda: model(lambda x, y: 2 + y[0], boundary=lambda x, y: ufl.sin(y[1] + x[1])),
    "multiples of a sum": lambda: model(lambda x, y: (2 + y[0]) * (1 + x[0])),
    "negative": lambda: model(lambda x, y: -series(x, y)),
    "tiny": lambda: model(lambda x, y: 1e-30 * series(x, y), boundary=lambda x, y: 1e30 * y[0]),
    "tensor": lambda: model(tensor),
    "advection": lambda: model(series, advection, lambda x, y: y[0] * x[1]),
    "advection at some points": lambda: model(
        series, lambda x, y, u, v: ufl.max_value(-y[0], 0) * u.dx(0) * v * dx
    ),
    "indefinite": lambda: model(series, lambda x, y, u, v: -20 * y[0] * u * v * dx),
    "robin": lambda: model(series, lambda x, y, u, v: ufl.exp(y[0] * x[1]) * u * v * ufl.ds),
    "cut cells": lambda: model(lambda x, y: ufl.conditional(x[0] < 0.4, series(x, y), 2 + y[0])),
    "moving cut": lambda: model(lambda x, y: ufl.conditional(x[0] < 0.5 + y[0] / 4, 1, 3)),
    "elasticity": elasticity,
    "cube": lambda: model(series, msh=unit_box(3, 2)),
    "fewer cells than ranks": lambda: model(series, degree=3, msh=one_cell()),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.three_ranks] * (n in THREE_RANKS)) for n in PROBLEMS],
)
@pytest.mark.both_layouts
def test_a_batch_equals_single_solves_and_needs_none(name):
    with batched(*PROBLEMS[name]()) as (together, one_by_one, singles):
        fields, values = one_by_one(POINTS)
        assert_same(together(POINTS), (fields, values))
        assert_same(together(POINTS[3:4]), (fields[3:4], values[3:4]))
        assert [part.shape for part in together(POINTS[:0])] == [
            fields[:0].shape,
            (0, len(values.T)),
        ]
        assert not singles


@pytest.mark.parametrize("name", ["series", "advection", "tiny"])
@pytest.mark.both_layouts
def test_sparse_factors_and_several_blocks(name, monkeypatch):
    monkeypatch.setattr(serial_solver, "NARROW", 0)
    monkeypatch.setitem(serial_solver.WIDE, 2, 0)
    monkeypatch.setattr(batches, "BLOCK", 1)
    with batched(*PROBLEMS[name]()) as (together, one_by_one, singles):
        assert_same(together(POINTS), one_by_one(POINTS))
        assert not singles


def test_compiled_integrals_and_their_couplings():
    def jumps(x, y, u, v):
        return ufl.exp(y[0] * x[0]("+")) * inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * ufl.dS

    with batched(*model(series, jumps, degree=1)) as (together, one_by_one, singles):
        assert_same(together(POINTS), one_by_one(POINTS))
        assert not singles


@pytest.mark.spread
def test_the_users_solver_is_kept():
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    with batched(*model(series), petsc_options=options) as (together, one_by_one, singles):
        assert_same(together(POINTS[:2]), one_by_one(POINTS[:2]))
        assert len(singles) == 2


@pytest.mark.spread
def test_a_mesh_with_no_free_dof():
    msh = unit_box(2, 1)
    u, v, x = cases.symbols(msh, 1)
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=4)
    problem = goasc.Problem(
        inner(grad(u), grad(v)) * dx, v * dx, bcs=[goasc.Dirichlet(y[0] * x[0])]
    )
    with batched(problem, problem.u * dx) as (together, *_):
        assert together(POINTS)[1][:, 0] == pytest.approx(POINTS[:, 0] / 2)


@pytest.mark.spread
def test_a_long_sum_of_variables():
    msh, sizes = unit_box(1), 1 / np.arange(2, 42) ** 2
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=len(sizes))
    total = ufl.dot(y, ufl.as_vector(sizes.tolist()))
    points = np.random.default_rng(2).uniform(-1, 1, (5, len(sizes)))
    problem = resistance(msh, 4, lambda x: 1 / (1 + ufl.exp(total) * x[0]))
    with batched(*problem) as (together, one_by_one, _):
        assert_same(together(points), one_by_one(points))
        assert together(points)[1][:, 0] == pytest.approx(1 + np.exp(points @ sizes) / 2, rel=1e-9)


def test_resistances_in_series_add_up():
    msh = unit_box(2, 4)
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=4)

    def layers(x):
        return ufl.exp(sum(y[m] * cases.indicator(abs(4 * x[0] - m - 0.5) < 0.5) for m in range(4)))

    points = np.random.default_rng(1).uniform(-3, 3, (300, 4))
    with batched(*resistance(msh, 1, layers)) as (together, _, singles):
        assert together(points)[1][:, 0] == pytest.approx(np.exp(-points).mean(axis=1), rel=1e-10)
        assert not singles


@pytest.mark.parametrize(
    ("coefficient", "lower", "words"),
    [
        # Only a sliver at a corner is negative, so the matrix is still positive definite.
        (lambda x, y: 3.999 - y[0] * (x[0] + x[1]), None, "changes sign"),
        (lambda x, y: 1.5 - y[0], None, "changes sign"),
        (lambda x, y: ufl.as_matrix([[1, y[0] * x[0] / 1.99], [y[0] / 1.99, 1]]), None, "sign"),
        (lambda x, y: ufl.exp(y[0] ** 10 * x[0]), None, "operator overflows"),
        (lambda x, y: ufl.exp(y[0] ** 9), None, "operator overflows"),
        (lambda x, y: ufl.exp(-(y[0] ** 10)), None, "singular|failed"),
        (series, lambda x, y, u, v: ufl.sqrt(1.5 - y[0]) * u * v * dx, "not a number"),
    ],
)
@pytest.mark.both_layouts
def test_the_first_bad_point_raises_as_it_does_alone(coefficient, lower, words):
    points = POINTS.copy()
    points[[2, 5], 0] = 2, 3
    with batched(*model(coefficient, lower)) as (together, one_by_one, _):
        with pytest.raises(goasc.SolveError, match=words) as alone:
            one_by_one(points)
        with pytest.raises(goasc.SolveError) as error:
            together(points)
        assert str(error.value) == str(alone.value)


@pytest.mark.parametrize("coefficient", [series, lambda x, y: 2 + y[0]])
@pytest.mark.both_layouts
def test_a_singular_operator_is_explained(coefficient):
    msh = unit_box(2)
    u, v, x = cases.symbols(msh, 2)
    k = coefficient(x, goasc.RandomVariable(msh, stats.norm(), size=4))
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, v * dx)
    singular = pytest.raises(goasc.SolveError, match="singular")
    with batched(problem, problem.u * dx) as (together, *_), singular:
        together(POINTS)


def test_cost_and_size_do_not_depend_on_the_partition():
    found = []
    for n, comm in (4, WORLD), (4, MPI.COMM_SELF), (8, WORLD):
        with batched(*model(tensor, msh=mesh.create_unit_square(comm, n, n))) as (together, *_):
            found.append((together.cost.microseconds, together.cost.batch))
    assert found[0] == found[1]
    assert found[2][0] > 3 * found[0][0] and 1 <= found[2][1] < found[0][1]
