"""``refine=False``: the truth is a loop of plain DOLFINx solves at Gauss points."""

import shutil

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from data import make_format_8
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy import stats
from ufl import div, dot, dS, ds, dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.compatibility import interpolate_geometry

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD
CELLS = mesh.CellType
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
LAW = stats.uniform(1, 1)


def total(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def six_pyramids():
    """A cube's faces, each joined to a point inside."""
    corners = [(i, j, k) for k in (0, 1) for j in (0, 1) for i in (0, 1)]
    faces = (0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 4, 5), (2, 3, 6, 7), (0, 2, 4, 6), (1, 3, 5, 7)
    cells, points = np.array([(*face, 8) for face in faces]), np.array([*corners, (0.4, 0.5, 0.6)])
    if COMM.rank:
        cells, points = cells[:0], points[:0]
    domain = ufl.Mesh(basix.ufl.element("P", "pyramid", 1, shape=(3,)))
    return mesh.create_mesh(COMM, cells, domain, points)


def box(cell, n=3):
    """A mesh whose cells are no parallelograms."""
    if cell in (CELLS.triangle, CELLS.quadrilateral):
        msh = mesh.create_unit_square(COMM, n, n, cell)
    elif cell == CELLS.pyramid:
        msh = six_pyramids()
    else:
        msh = mesh.create_unit_cube(COMM, n, n, n, cell)
    x = msh.geometry.x
    x[:, 1] *= 1 + 0.3 * x[:, 0]
    return msh


def symbols(msh, element):
    V = fem.functionspace(msh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), goasc.RandomVariable(msh, LAW)


def left(x):
    return np.isclose(x[0], 0)


def plain_mean(problem, goal, k, bcs, field=False):
    """The mean of the goal by DOLFINx alone, or that of the field's square's integral."""
    options = {"bcs": bcs, "petsc_options_prefix": "plain", "petsc_options": LU}
    if isinstance(problem, goasc.Problem):
        plain = petsc.LinearProblem(problem.a, problem.L, u=problem.u, **options)
    else:
        options["petsc_options"] = LU | {"snes_rtol": 1e-13, "snes_atol": 1e-14}
        plain = petsc.NonlinearProblem(problem.F, problem.u, **options)
    mean = 0.0
    mean_field = np.zeros_like(problem.u.x.array)
    for t, weight in zip(*np.polynomial.legendre.leggauss(10), strict=True):
        k.value[...] = 1.5 + t / 2
        plain.solve()
        mean += weight / 2 * total(goal)
        mean_field += weight / 2 * problem.u.x.array
    problem.u.x.array[:] = mean_field
    return mean, total(inner(problem.u, problem.u) * dx(degree=2))


def diffusion(cell, element=("P", 1)):
    """Its coefficient is no polynomial, so that another rule would give another value."""
    msh = box(cell)
    V, u, v, k = symbols(msh, element)
    x = ufl.SpatialCoordinate(msh)
    a = ufl.exp(k * ufl.sin(7 * x[0])) * inner(grad(u), grad(v)) * dx + u * v * dx
    load = ufl.conditional(x[0] > 0.4, 1, 0) * v * dx
    if element[0] == "S":
        dofs = fem.locate_dofs_topological(V, 1, mesh.locate_entities_boundary(msh, 1, left))
    else:
        dofs = fem.locate_dofs_geometrical(V, left)
    bcs = [fem.dirichletbc(fem.Function(V), dofs)]
    problem = goasc.Problem(a, load, bcs)
    return problem, ufl.sin(problem.u) * dx, k, bcs


def curved():
    msh = interpolate_geometry(box(CELLS.triangle), 2)
    msh.geometry.x[:, 1] += 0.1 * np.sin(3 * msh.geometry.x[:, 0])
    _, u, v, k = symbols(msh, ("P", 2))
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx + u * v * ds, v * dx)
    return problem, problem.u * dx, k, []


def formulas():
    """A formula counts as its interpolant, in the forms and in a condition."""
    V, u, v, k = symbols(box(CELLS.triangle), ("P", 1))
    f = goasc.formula(V, lambda x: np.exp(3 * x[1]))
    bcs = [fem.dirichletbc(f, fem.locate_dofs_geometrical(V, left))]
    problem = goasc.Problem(k * f * inner(grad(u), grad(v)) * dx, f * v * dx, bcs)
    return problem, problem.u * dx, k, bcs


def pinned():
    """A point holds a random value, and another one bears the load."""
    msh = box(CELLS.triangle)
    V, u, v, k = symbols(msh, ("P", 1))
    corner = mesh.locate_entities(msh, 0, lambda x: np.isclose(x[0] + x[1], 2.3))
    at_corner = ufl.Measure("dP", msh, subdomain_data=mesh.meshtags(msh, 0, corner, 1))(1)
    bcs = [fem.dirichletbc(k, fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9), V)]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, v * at_corner, bcs)
    return problem, problem.u * at_corner, k, bcs


def data_at_quadrature_points():
    msh = box(CELLS.quadrilateral)
    _, u, v, k = symbols(msh, ("P", 1))
    f = fem.Function(
        fem.functionspace(msh, basix.ufl.quadrature_element(msh.basix_cell(), degree=2))
    )
    f.interpolate(lambda x: 1 + x[0] ** 2)
    problem = goasc.Problem((k + f) * inner(grad(u), grad(v)) * dx + u * v * ds, v * dx)
    return problem, problem.u * dx, k, []


def plate():
    """Hellan, Herrmann and Johnson's element, whose moments are mapped twice."""
    msh = box(CELLS.triangle)
    parts = [basix.ufl.element(name, "triangle", p) for name, p in (("HHJ", 1), ("P", 2))]
    W, trial, test, k = symbols(msh, basix.ufl.mixed_element(parts))
    (m, w), (t, v) = ufl.split(trial), ufl.split(test)
    n = ufl.FacetNormal(msh)

    def work(t, v):
        bending = dot(dot(t, n), n)
        edges = bending("+") * ufl.jump(grad(v), n) * dS + bending * dot(grad(v), n) * ds
        return edges - inner(t, grad(grad(v))) * dx

    msh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(W.sub(1), 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(0.0, dofs, W.sub(1))]
    problem = goasc.Problem(inner(m, t) / k * dx - work(t, w) + work(m, v), v * dx, bcs)
    return problem, ufl.split(problem.u)[1] * dx, k, bcs


def symmetric_tensor():
    msh = box(CELLS.triangle)
    _, s, t, k = symbols(msh, basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True))
    x = ufl.SpatialCoordinate(msh)
    a = inner(s, t) * dx + k * inner(div(s), div(t)) * dx
    problem = goasc.Problem(a, inner(ufl.outer(x, x), t) * dx)
    return problem, problem.u[0, 1] ** 2 * dx, k, []


def fluxes():
    """The run imposes the flux on quadrilaterals as DOLFINx does."""
    msh = box(CELLS.quadrilateral)
    parts = [basix.ufl.element(name, "quadrilateral", p) for name, p in (("RT", 2), ("DG", 1))]
    W, trial, test, k = symbols(msh, basix.ufl.mixed_element(parts))
    (s, p), (t, q) = ufl.split(trial), ufl.split(test)
    facets = mesh.locate_entities_boundary(msh, 1, left)
    Q, _ = W.sub(0).collapse()
    g = fem.Function(Q)
    g.interpolate(lambda x: (x[1] ** 2, 0 * x[1]))
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(0), Q), 1, facets), W.sub(0))]
    inflow = -(ufl.SpatialCoordinate(msh)[1] ** 2) * ufl.FacetNormal(msh)
    a = (dot(s, t) / k + p * div(t) + q * div(s)) * dx
    problem = goasc.Problem(a, -q * dx, [goasc.Dirichlet(inflow, facets, component=0)])
    return problem, ufl.split(problem.u)[1] * dx, k, bcs


def saturating():
    """A nonlinear problem on quadrilaterals, with a pole."""
    V, _, v, k = symbols(box(CELLS.quadrilateral), ("P", 2))
    u = fem.Function(V)
    u.x.array[:] = 1
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, left), V)]
    F = inner(grad(u), grad(v)) * dx + k * u / (0.2 + u) * v * dx
    return goasc.NonlinearProblem(F, u, bcs), u * dx, k, bcs


CASES = {
    "triangles": lambda: diffusion(CELLS.triangle),
    "tetrahedra": lambda: diffusion(CELLS.tetrahedron, ("P", 2)),
    "serendipity": lambda: diffusion(CELLS.quadrilateral, ("S", 2)),
    "hexahedra": lambda: diffusion(CELLS.hexahedron),
    "prisms": lambda: diffusion(CELLS.prism),
    "pyramids": lambda: diffusion(CELLS.pyramid),
    "macro": lambda: diffusion(CELLS.triangle, ("iso", 1)),
} | {
    case.__name__: case
    for case in (
        curved,
        formulas,
        pinned,
        data_at_quadrature_points,
        plate,
        symmetric_tensor,
        fluxes,
        saturating,
    )
}


def solved(problem, goal, **keywords):
    return goasc.solve(problem, goal, refine=False, progress=False, **{"rtol": 1e-7} | keywords)


@pytest.mark.parametrize("name", CASES)
def test_the_result_is_that_of_plain_solves_and_survives_a_file(name, shared_path):
    problem, goal, k, bcs = CASES[name]()
    path = shared_path / "run.goasc"
    result = solved(problem, goal, checkpoint=path)
    again = solved(problem, goal, checkpoint=path)
    loaded = goasc.load(path)
    mean, square = plain_mean(problem, goal, k, bcs)
    assert result.converged and abs(result.value - mean) <= result.error + 1e-11 * abs(mean)
    assert list(result.history[-1].parts) == ["parameter"] and not result.caveats
    assert again.value == pytest.approx(result.value, rel=1e-9)
    for each in (result, again, loaded):
        field = each.solution.mean()
        assert field.ufl_element() == problem.u.ufl_element()
        assert total(inner(field, field) * dx(degree=2)) == pytest.approx(square, rel=1e-5)
        assert COMM.allreduce(each.solution.variance().x.array.max(initial=0)) > 0
        assert "refine=False" in repr(each)
    assert result.mesh.topology.cell_type == problem.u.function_space.mesh.topology.cell_type


@pytest.mark.parametrize("name", ["triangles", "hexahedra", "plate"])
def test_a_resumed_run_does_not_solve_its_grid_again(name, shared_path):
    problem, goal, *_ = CASES[name]()
    path = shared_path / "run.goasc"
    with pytest.warns(RuntimeWarning):
        first = solved(problem, goal, checkpoint=path, max_iterations=2)
    whole = solved(problem, goal)
    resumed = solved(problem, goal, checkpoint=path)
    assert first.solves > 4
    assert resumed.solves == whole.solves + 2  # a pair of random points is not stored


def test_a_checkpoint_of_a_refined_run_is_another_problem(shared_path):
    _, u, v, k = symbols(box(CELLS.triangle), ("P", 1))
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx + u * v * ds, v * dx)
    path = shared_path / "run.goasc"
    goasc.solve(problem, problem.u * dx, rtol=0.1, checkpoint=path, progress=False)
    with pytest.raises(ValueError, match="refine= differ"):
        solved(problem, problem.u * dx, checkpoint=path)


def test_a_file_of_version_8_opens_and_goes_on(shared_path):
    path = COMM.bcast(shutil.copy(make_format_8.PATH, shared_path) if COMM.rank == 0 else None)
    stored = goasc.load(path)
    assert stored.mesh.topology.cell_name() == "quadrilateral" and "refine=False" in repr(stored)
    result = solved(*make_format_8.problem_and_goal(COMM), checkpoint=path)
    assert result.history[: len(stored.history)] == stored.history
    assert result.converged and abs(result.value - stored.value) <= stored.error


@pytest.mark.parametrize("cell", [CELLS.triangle, CELLS.quadrilateral, CELLS.tetrahedron])
@pytest.mark.parametrize("radius", [1e-5, 0.25])
def test_a_bump_is_integrated_however_small_it_is_beside_the_cells(cell, radius):
    """The space holds the solution k (x + 2y), whose average is its value at the centre."""
    msh = box(cell)
    _, u, v, k = symbols(msh, ("P", 1))
    x = ufl.SpatialCoordinate(msh)
    problem = goasc.Problem(u * v * dx, k * (x[0] + 2 * x[1]) * v * dx)
    centre = (1 / 3, 0.45, 0.6)[: msh.topology.dim]
    result = solved(problem, goasc.point_value(problem.u, centre, radius))
    assert result.value == pytest.approx(1.5 * (1 / 3 + 0.9), abs=1e-4 * radius)


@pytest.mark.parametrize("cell", [CELLS.triangle, CELLS.quadrilateral])
def test_all_statistics_share_a_run(cell):
    msh = box(cell)
    _, u, v, k = symbols(msh, ("P", 1))
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, v * dx, [goasc.Dirichlet(0.0)])
    q = goasc.integral(problem.u * dx)
    unit = solved(problem, k * q).value
    goals = {"std": goasc.std(q), "top": goasc.quantile(q, 0.9)}
    goals["risk"] = goasc.probability(q > unit / 1.01)
    exact = {"std": unit * np.sqrt(0.5 - np.log(2) ** 2), "top": unit / 1.1, "risk": 0.01}
    for name, result in solved(problem, goals, rtol=2e-2).items():
        assert result.converged and abs(result.value - exact[name]) <= result.error


def test_a_random_field_on_quadrilaterals_keeps_its_caveat():
    msh = box(CELLS.quadrilateral, 6)
    V = fem.functionspace(msh, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    field = goasc.karhunen_loeve(msh, "gaussian", correlation_length=0.4, terms=3, std=0.5)
    a = ufl.exp(field) * inner(grad(u), grad(v)) * dx
    problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0)])
    with pytest.warns(UserWarning, match="truncation"):
        result = solved(problem, problem.u * dx, rtol=1e-4)
    assert list(result.caveats) == ["truncation"] and result.caveats["truncation"] < result.value


def test_a_null_space_and_a_coefficient_that_changes_sign_are_seen_on_any_cell():
    msh = box(CELLS.quadrilateral)
    _, u, v, k = symbols(msh, ("P", 1))
    x = ufl.SpatialCoordinate(msh)
    flux = dot(ufl.as_vector((1, 0)), ufl.FacetNormal(msh)) * v * ds
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, flux, nullspace=[1.0])
    assert solved(problem, problem.u.dx(0) * dx).value == pytest.approx(1.15 * np.log(2), rel=1e-6)
    problem = goasc.Problem((k - 1.2 * x[0]) * inner(grad(u), grad(v)) * dx, flux, nullspace=[1.0])
    with pytest.raises(goasc.SolveError, match="changes sign"):
        solved(problem, problem.u.dx(0) * dx)


def truss():
    """Two bars at 45 degrees, each of which bears 1 / √2 of a unit load."""
    points = np.array([[0.0, 0], [1, 1], [2, 0]])
    bars = np.array([[0, 1], [1, 2]])
    mine = slice(None if COMM.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(2,)))
    msh = mesh.create_mesh(COMM, bars[mine], domain, points[mine])
    V, u, v, k = symbols(msh, ("P", 1, (2,)))
    along = ufl.Jacobian(msh)[:, 0] / ufl.CellVolume(msh)
    a = k * dot(grad(u) * along, along) * dot(grad(v) * along, along) * dx
    pins = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    problem = goasc.Problem(a, v[1] / np.sqrt(2) * dx, [fem.dirichletbc(np.zeros(2), pins, V)])
    return problem, problem.u[1] / np.sqrt(2) * dx


def test_a_truss_is_told_to_keep_its_mesh():
    with pytest.raises(goasc.SolveError, match="pass refine=False"):
        goasc.solve(*truss(), progress=False)
    assert solved(*truss()).value == pytest.approx(np.sqrt(2) * np.log(2), rel=1e-6)


@pytest.mark.parametrize(
    "name", ["prisms", "macro", "pinned", "data_at_quadrature_points", "plate"]
)
def test_what_cannot_be_refined_is_told_so(name):
    with pytest.raises(ValueError, match="pass refine=False"):
        goasc.solve(*CASES[name]()[:2], progress=False)


def test_bad_input():
    problem, goal, *_ = diffusion(CELLS.triangle)
    with pytest.raises(TypeError, match="True or False"):
        goasc.solve(problem, goal, refine="no")
    with pytest.raises(ValueError, match="keeps the degree"):
        solved(problem, goal, degree=2)
    with pytest.raises(ValueError, match="BPRS does not cover a mesh that is not refined"):
        solved(problem, goal, method=goasc.BPRS())
    with pytest.raises(ValueError, match="a mesh that is not refined"):
        goasc.certify(solved(problem, goal, rtol=0.1))
    _, u, v, _ = symbols(box(CELLS.prism), ("P", 1))
    with pytest.raises(ValueError, match="DOLFINx has none on a mesh of prisms"):
        goasc.Problem(u * v * dx, v * dx, [goasc.Dirichlet(0.0)])


@pytest.mark.parametrize(
    "name, faces", [("serendipity", 9), ("hexahedra", 54), ("prisms", 36 + 36)]
)
def test_pictures_show_the_users_cells(name, faces, shared_path, capsys):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result = goasc.solve(*CASES[name]()[:2], refine=False)
    assert COMM.rank or "parameter" in capsys.readouterr().out
    ax = goasc.plot.mesh(result)
    ax.figure.canvas.draw()
    assert len(ax.collections[0].get_paths()) == faces
    highest = COMM.allreduce(result.solution.mean().x.array.max(initial=0), MPI.MAX)
    ax = goasc.plot.mean(result)
    colour_bar = [*ax.figure.axes, *ax.child_axes][-1]
    assert colour_bar.get_ylim()[1] == pytest.approx(highest, rel=0.05)
    assert len(goasc.plot.convergence(result).lines) == 1
    pyplot.close("all")
    path = shared_path / "fields.vtu"
    goasc.write_fields(result, path)
    cells = result.mesh.topology.index_map(result.mesh.topology.dim).size_global
    assert f'NumberOfCells="{cells}"'.encode() in path.read_bytes()
