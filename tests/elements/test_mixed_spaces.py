"""Mixed, H(div), H(curl) and discontinuous unknowns."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import SQUARE_TORSION, facet_measure, side
from dolfinx import fem, mesh
from matplotlib import pyplot as plt
from scipy import stats
from small_problems import (
    WORLD,
    assert_covers,
    distance,
    mixed_space,
    read_vtu,
    solve,
    unit_box,
)
from ufl import curl, div, dot, dS, ds, dx, grad, inner
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.linalg import choice, strategy

pytestmark = pytest.mark.parallel
ONE_TO_TWO = stats.uniform(1, 1)


def darcy(msh, k, flux=("RT", 1)):
    W = mixed_space(msh, flux, ("DG", flux[1] - 1))
    (s, u), (t, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    return W, (dot(s, t) / k - u * div(t) - div(s) * v) * dx, t, v


def located(W, part, facets, function):
    """The condition as DOLFINx's demos write it."""
    own, _ = W.sub(part).collapse()
    values = fem.Function(own)
    values.interpolate(function)
    dofs = fem.locate_dofs_topological((W.sub(part), own), W.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(values, dofs, W.sub(part))


def stokes(W, viscosity=1):
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    return (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx


def inflow(condition, cell=mesh.CellType.triangle):
    """A unit flux enters at x = 0, and the head is (1 - x) / k."""
    msh = mesh.create_unit_square(WORLD, 3, 3, cell)
    W, a, _, _ = darcy(msh, goasc.RandomVariable(msh, ONE_TO_TWO))
    closed = np.concatenate([side(msh, 0, 0), side(msh, 1, 0), side(msh, 1, 1)])
    bc = goasc.Dirichlet((1.0, 0.0), closed, component=0)
    if condition == "normal":
        n = ufl.FacetNormal(msh)
        bc = goasc.Dirichlet(n[0] * n, closed, component=0)
    if condition == "dirichletbc":
        bc = located(W, 0, closed, lambda x: [1 + 0 * x[0], 0 * x[0]])
    problem = goasc.Problem(a, 0, [bc])
    return problem, ufl.split(problem.u)[1] * dx


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral], ids=str)
@pytest.mark.parametrize("condition", ["Dirichlet", "normal", "dirichletbc"])
@pytest.mark.both_layouts
def test_a_normal_trace(condition, cell):
    result = solve(*inflow(condition, cell), rtol=1e-5)
    assert_covers(result, np.log(2) / 2)
    assert distance(ufl.split(result.solution.mean())[0], lambda x: ufl.as_vector([1, 0])) < 1e-9


@pytest.mark.three_ranks
@pytest.mark.spread
@pytest.mark.slow
def test_fields_files_and_pictures_of_a_flux(shared_path):
    msh = unit_box(2)
    W, a, t, _ = darcy(msh, goasc.RandomVariable(msh, ONE_TO_TWO))
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    problem, path = goasc.Problem(a, (x[0] + 2 * x[1]) * dot(t, n) * ds), shared_path / "a.goasc"
    goal = ufl.split(problem.u)[1] ** 2 * dx
    first = solve(problem, goal, rtol=0.1, degree=1, checkpoint=path)
    result = solve(problem, goal, rtol=1e-3, degree=1, checkpoint=path)
    assert_covers(result, 8 / 3)
    assert result.history[: len(first.history)] == first.history
    for own in (result, goasc.load(path)):
        mean, variance = own.solution.mean(), own.solution.variance()
        assert mean.ufl_element() == W.ufl_element()
        assert distance(ufl.split(mean)[0], lambda x: ufl.as_vector([1.5, 3])) < 1e-9
        assert distance(ufl.split(own.solution([1.25]))[0][1], lambda x: 2.5) < 1e-9
        assert distance(ufl.split(variance)[0], lambda x: ufl.as_vector([1, 4]) / 12) < 1e-9
    goasc.write_fields(result, shared_path / "a.vtu")
    data = read_vtu(shared_path / "a.vtu")
    assert np.allclose(data["mean_0"], [1.5, 3, 0]) and np.allclose(data["variance_1"], 0)
    assert np.abs(data["mean_1"][:, 0] + data["position"] @ [1, 2, 0]).max() < 0.7
    assert np.allclose(goasc.plot.mean(result, component=1).collections[0].get_array(), 3)
    plt.close("all")


@pytest.mark.long
@pytest.mark.spread
def test_sampled_statistics_of_a_flux():
    """The flux is the largest of six variables, whose kinks no grid follows."""
    msh = unit_box(2, 2)
    y = goasc.RandomVariable(msh, stats.uniform(), size=6)
    largest = y[0]
    for own in list(y)[1:]:
        largest = ufl.max_value(largest, own)
    _, a, t, _ = darcy(msh, 1)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    problem = goasc.Problem(a, largest * x[0] * dot(t, n) * ds)
    flow = goasc.integral(ufl.split(problem.u)[0][0] * dx)
    goals = {"mean": flow, "low": goasc.probability(flow < 0.8)}
    results = solve(problem, goals, rtol={"mean": 1e-2, "low": 0.2})
    assert_covers(results["mean"], 6 / 7)
    assert_covers(results["low"], 0.8**6)
    assert results["mean"].history[-1].rule == "sampling"
    variance = ufl.split(results["mean"].solution.variance())[0]
    assert distance(variance, lambda x: ufl.as_vector([6 / 8 - 36 / 49, 0])) < 2e-3


@pytest.mark.parametrize("condition", ["Dirichlet", "dirichletbc"])
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.both_layouts
def test_curl_curl_with_a_tangential_trace(dim, condition):
    """A standing wave between conducting walls, on top of a uniform field."""
    msh = unit_box(dim)
    V, x = fem.functionspace(msh, ("N1curl", 1)), ufl.SpatialCoordinate(msh)
    u, v, uniform = ufl.TrialFunction(V), ufl.TestFunction(V), np.arange(1.0, dim + 1)
    wave = np.prod([ufl.sin(np.pi * x[i]) for i in range(1, dim)])
    reluctivity = goasc.RandomVariable(msh, ONE_TO_TWO)
    a = (reluctivity * inner(curl(u), curl(v)) + dot(u, v)) * dx
    bc = goasc.Dirichlet(uniform)
    if condition == "dirichletbc":
        (values := fem.Function(V)).interpolate(lambda x: np.outer(uniform, 1 + 0 * x[0]))
        msh.topology.create_connectivity(dim - 1, dim)
        rim = mesh.exterior_facet_indices(msh.topology)
        bc = fem.dirichletbc(values, fem.locate_dofs_topological(V, dim - 1, rim))
    problem = goasc.Problem(a, (100 * wave * v[0] + dot(ufl.as_vector(uniform), v)) * dx, [bc])
    rate = (dim - 1) * np.pi**2
    exact = 1 + 100 * (2 / np.pi) ** (dim - 1) * np.log((2 * rate + 1) / (rate + 1)) / rate
    assert_covers(solve(problem, problem.u[0] * dx, rtol=10.0 ** (2 * dim - 8)), exact)


@pytest.mark.parametrize("condition", ["Dirichlet", "dirichletbc", "formula"])
@pytest.mark.both_layouts
def test_a_channel_with_conditions_on_a_part_and_on_its_component(condition):
    """Half of Poiseuille's flow, in SI units: the wall is at y = 1 and the axis at y = 0."""
    msh = unit_box(2)
    W, x = mixed_space(msh, ("P", 2, (2,)), ("P", 1)), ufl.SpatialCoordinate(msh)
    given, axis = np.union1d(side(msh, 0, 0), side(msh, 1, 1)), side(msh, 1, 0)
    profile, own = (lambda x: np.array([1e-4 * (1 - x[1] ** 2), 0 * x[1]])), W.sub(0).collapse()[0]
    bcs = {
        "Dirichlet": lambda: goasc.Dirichlet((1e-4 * (1 - x[1] ** 2), 0), given, 0),
        "dirichletbc": lambda: located(W, 0, given, profile),
        "formula": lambda: fem.dirichletbc(
            goasc.formula(own, profile),
            fem.locate_dofs_topological((W.sub(0), own), 1, given),
            W.sub(0),
        ),
    }
    slip = goasc.Dirichlet(0.0, axis, component=(0, 1))
    if condition != "Dirichlet":
        across = W.sub(0).sub(1)
        slip = fem.dirichletbc(0.0, fem.locate_dofs_topological(across, 1, axis), across)
    viscosity = goasc.RandomVariable(msh, stats.uniform(1e12, 1e12))
    problem = goasc.Problem(stokes(W, viscosity), 0, [bcs[condition](), slip])
    result = solve(problem, ufl.split(problem.u)[1] * dx, rtol=1e-6)
    assert_covers(result, 1.5e8)
    assert not result.caveats


@pytest.mark.filterwarnings("ignore:The error bar does not cover")
@pytest.mark.long
def test_an_interpolated_inflow_has_its_caveat():
    msh = unit_box(2, 6)
    W = mixed_space(msh, ("P", 2, (2,)), ("P", 1))
    given = np.concatenate([side(msh, 0, 0), side(msh, 1, 0), side(msh, 1, 1)])
    bc = located(W, 0, given, lambda x: [np.sin(np.pi * x[1]), 0 * x[0]])
    problem = goasc.Problem(stokes(W), 0, [bc])
    result = solve(problem, problem.u[0] * dx, rtol=1e-7)
    assert 1 / 3 < result.caveats["data"] / abs(result.value - 2 / np.pi) < 3


@pytest.mark.long
@pytest.mark.spread
def test_a_heated_steel_bar_in_si_units():
    """The two parts' equations differ by ten orders of magnitude."""
    msh = mesh.create_rectangle(WORLD, [(0, 0), (0.1, 0.02)], (5, 2))
    W = mixed_space(msh, ("P", 2, (2,)), ("P", 1))
    (u, heat), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    conductivity = goasc.RandomVariable(msh, stats.uniform(20, 20))
    stress = 2e11 * (ufl.sym(grad(u)) - 1e-5 * heat * ufl.as_matrix([[1, 0], [0, 0]]))
    a = (inner(stress, grad(v)) + conductivity * dot(grad(heat), grad(q))) * dx
    bcs = [goasc.Dirichlet(0.0, side(msh, 0, 0))]
    problem = goasc.Problem(a, 1e5 * q * dx, bcs)
    tip = ufl.split(problem.u)[0][0] / 0.02 * facet_measure(msh, side(msh, 0, 0.1))(1)
    assert_covers(solve(problem, tip, rtol=1e-6), 1e-5 * 1e5 * 0.1**3 / 3 * np.log(2) / 20)


@pytest.mark.long
@pytest.mark.spread
def test_an_upwind_scheme_of_degree_zero():
    """Its form has no term in the gradient, and would be wrong at any higher degree."""
    msh = unit_box(1, 8)
    V, n = fem.functionspace(msh, ("DG", 0)), ufl.FacetNormal(msh)
    u, v, outflow = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.max_value(n[0], 0)
    a = ufl.jump(outflow * u) * ufl.jump(v) * dS + outflow * u * v * ds
    a += goasc.RandomVariable(msh, ONE_TO_TWO) * u * v * dx
    problem = goasc.Problem(a, ufl.max_value(-n[0], 0) * v * ds)
    assert_covers(solve(problem, outflow * problem.u * ds, rtol=1e-3), np.exp(-1) - np.exp(-2))


@pytest.mark.long
@pytest.mark.parametrize("velocity", ["MINI", "CR"])
@pytest.mark.both_layouts
def test_elements_that_have_no_higher_degree(velocity, shared_path):
    msh = unit_box(2, 4)
    p0, p1, bubble = (
        basix.ufl.element(f, "triangle", p) for f, p in [("DG", 0), ("P", 1), ("Bubble", 3)]
    )
    own = basix.ufl.enriched_element([p1, bubble]), p1
    own = own if velocity == "MINI" else (basix.ufl.element("CR", "triangle", 1), p0)
    parts = [basix.ufl.blocked_element(own[0], (2,)), own[1]]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    walls = goasc.Dirichlet((0, 0), np.union1d(side(msh, 1, 0), side(msh, 1, 1)), 0)
    a = stokes(W, goasc.RandomVariable(msh, ONE_TO_TWO))
    problem = goasc.Problem(a, ufl.TestFunctions(W)[0][0] * dx, [walls])
    result = solve(problem, problem.u[0] * dx, rtol=1e-2)
    assert_covers(result, np.log(2) / 12)
    result.save(shared_path / "a.goasc")
    mean = goasc.load(shared_path / "a.goasc").solution.mean()
    assert distance(mean[0], lambda x: np.log(2) * x[1] * (1 - x[1]) / 2) < 2e-3


@pytest.mark.long
def test_a_round_inclusion_in_mixed_form():
    """In a uniform gradient, the flux in a disc is 2 k / (1 + k) times that outside."""
    msh = mesh.create_rectangle(WORLD, [(-1, -1), (1, 1)], (5, 5))
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    inside, k = dot(x, x) < 0.3, 10
    _, a, t, _ = darcy(msh, ufl.conditional(inside, k, 1), ("RT", 2))
    head = x[0] * (1 + (1 - k) / (1 + k) * 0.3 / dot(x, x))
    problem = goasc.Problem(a, head * dot(t, n) * ds)
    result = solve(problem, ufl.conditional(inside, problem.u[0], 0) * dx, rtol=1e-3)
    assert_covers(result, 0.3 * np.pi * 2 * k / (1 + k))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The error bar does not cover")
@pytest.mark.spread
def test_the_caveat_of_a_random_field_is_that_of_the_primal_form():
    msh, results = unit_box(2, 6), []
    field = goasc.karhunen_loeve(msh, "gaussian", correlation_length=0.3, std=0.5, terms=3)
    _, a, _, v = darcy(msh, ufl.exp(field), ("RT", 2))
    problem = goasc.Problem(a, -v * dx)
    results.append(solve(problem, problem.u[2] * dx, rtol=1e-2))
    V = fem.functionspace(msh, ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.exp(field) * inner(grad(u), grad(v)) * dx
    problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0)])
    results.append(solve(problem, problem.u * dx, rtol=1e-2))
    assert abs(results[0].value - results[1].value) <= results[0].error + results[1].error
    assert 1 / 3 < results[0].caveats["truncation"] / results[1].caveats["truncation"] < 3


@pytest.mark.parametrize("part", [("P", 2, (2,)), ("N1curl", 1), ("DG", 1, (2,))], ids=str)
@pytest.mark.long
@pytest.mark.both_layouts
def test_each_kind_of_field_is_stored_and_shown(part, shared_path):
    """The solution is the projection of y (1 - x₁, x₀, 2), which each space holds."""
    msh = unit_box(2, 2)
    W, x = mixed_space(msh, part, ("P", 1)), ufl.SpatialCoordinate(msh)
    y, u, v = goasc.RandomVariable(msh, ONE_TO_TWO), ufl.TrialFunction(W), ufl.TestFunction(W)
    problem = goasc.Problem(dot(u, v) * dx, y * ((1 - x[1]) * v[0] + x[0] * v[1] + 2 * v[2]) * dx)
    solve(problem, problem.u[0] * dx).save(shared_path / "a.goasc")
    result = goasc.load(shared_path / "a.goasc")
    assert result.solution.mean().ufl_element() == W.ufl_element()
    goasc.write_fields(result, shared_path / "a.vtu")
    data = read_vtu(shared_path / "a.vtu")
    shape = np.column_stack([1 - data["position"][:, 1], data["position"][:, ::2]])
    assert np.allclose(data["mean_0"], 1.5 * shape) and np.allclose(data["mean_1"], 3)
    assert np.allclose(data["standard_deviation_0"], shape / 12**0.5, atol=1e-7)


@pytest.mark.long
def test_a_moving_interface_along_which_the_field_jumps():
    """One more degree alone shows too little of this error."""
    msh, law, contrast = unit_box(2, 5), stats.uniform(0.523, 0.0305), 0.1389
    V, x = fem.functionspace(msh, ("N1curl", 2)), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = ufl.conditional(x[1] < goasc.RandomVariable(msh, law), 1, contrast)
    problem = goasc.Problem((curl(u) * curl(v) + k * dot(u, v)) * dx, v[1] * dx)
    result, exact = (
        solve(problem, problem.u[1] * dx, rtol=3e-2),
        law.mean() + (1 - law.mean()) / contrast,
    )
    assert result.converged and 2 * abs(result.value - exact) < result.error


def test_a_condition_on_the_whole_space_holds_only_its_own_dofs():
    problem, _ = inflow("dirichletbc")
    W, (bc,) = problem.u.function_space, problem._bcs
    bc.set((values := fem.Function(W)).x.array)
    problem = goasc.Problem(problem.a, 0, [fem.dirichletbc(values, bc.dof_indices()[0])])
    assert_covers(solve(problem, problem.u[2] * dx, rtol=1e-5), np.log(2) / 2)


@pytest.mark.long
@pytest.mark.spread
def test_mumps_gets_more_room_when_pivots_are_delayed(monkeypatch):
    """With so little mass, a curl-curl form is all but singular on each gradient."""
    monkeypatch.setattr(choice, "SPARE", 2)
    monkeypatch.setattr(choice, "SMALL_PIVOT", 0.01)
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 4, 4, 4), ("N2curl", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = goasc.Problem((1e4 * inner(curl(u), curl(v)) + dot(u, v)) * dx, v[0] * dx)
    with discretised(problem, problem.u[0] * dx) as forms:
        y = np.empty(0)
        assert forms.functionals(y, forms.solution(y)) == pytest.approx(1, 1e-5)
        assert forms.solvers.linear()._strategy.room > strategy.MORE_ROOM


def test_a_flux_as_data():
    msh = unit_box(2)
    (wind := fem.Function(fem.functionspace(msh, ("RT", 1)))).interpolate(lambda x: x[:2])
    V = fem.functionspace(msh, ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = goasc.Problem(
        inner(grad(u), grad(v)) * dx, -dot(wind, grad(v)) * dx, [goasc.Dirichlet(0)]
    )
    assert_covers(solve(problem, problem.u * dx, rtol=1e-4), 2 * SQUARE_TORSION)


@pytest.mark.spread
def test_what_is_refused():
    msh = unit_box(2)
    k = goasc.RandomVariable(msh, stats.norm(1, 0.3))
    W, a, _, v = darcy(msh, k)
    for component, words in [(1, "discontinuous"), (None, "discontinuous"), ((0, 1), "as a whole")]:
        with pytest.raises(ValueError, match=words):
            goasc.Problem(a, 0, [goasc.Dirichlet(0.0, component=component)])
    problem = goasc.Problem(a, v * dx)
    with pytest.raises(goasc.SolveError, match="leading coefficient changes sign"):
        solve(problem, problem.u[2] * dx)
    with pytest.raises(ValueError, match="BPRS does not cover a mixed"):
        solve(problem, problem.u[2] * dx, method=goasc.BPRS())
    with pytest.raises(ValueError, match=r"ufl\.split"):
        solve(problem, (problem.u[2] + problem.u.sub(1)) * dx)
    with pytest.raises(TypeError, match="compiled"):
        solve(problem, fem.form(problem.u[2] * dx))
    with pytest.raises(ValueError, match="does not cover a mixed"):
        goasc.certify(solve(*inflow("Dirichlet"), rtol=0.1))

    parts = ufl.MixedFunctionSpace(*(W.sub(i).collapse()[0] for i in range(2)))
    (s, u), (t, q) = ufl.TrialFunctions(parts), ufl.TestFunctions(parts)
    for blocks in (form := (dot(s, t) + u * q) * dx, ufl.extract_blocks(form)):
        with pytest.raises(TypeError, match=r"Block forms.*mixed_element"):
            goasc.Problem(blocks, q * dx)
    with pytest.raises(TypeError, match="eigenvalue problem"):
        goasc.Problem(a, a)
