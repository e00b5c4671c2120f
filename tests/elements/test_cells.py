"""Quadrilaterals, hexahedra and curved cells."""

import shutil
import warnings

import basix
import numpy as np
import pytest
import ufl
from cases import SQUARE_TORSION, cell_measure, diffusion, facet_measure, side, symbols
from data import make_format_6
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib import pyplot as plt
from scipy import stats
from small_problems import (
    WORLD,
    assembled,
    assert_covers,
    distance,
    import_gmsh,
    mixed_space,
    one_cell_partitioner,
    read_vtu,
    solve,
)
from ufl import div, dot, dS, ds, dx, grad, inner
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.compatibility import has_simplices, interpolate_geometry
from dolfinx_goasc.elements.space import Space
from dolfinx_goasc.equations.linear.discretisation import LinearDiscretisation
from dolfinx_goasc.meshes.refinement import halved

pytestmark = pytest.mark.parallel
ONE_TO_TWO = stats.uniform(1, 1)


def box(cell, n=3):
    create = mesh.create_unit_cube if "hedron" in cell else mesh.create_unit_square
    return create(WORLD, *[n] * (2 + ("hedron" in cell)), getattr(mesh.CellType, cell))


def mapped(msh, order, function):
    """The mesh with a geometry of this order, moved by a function of the (3, n) points."""
    new = interpolate_geometry(msh, order)
    new.geometry.x[:] = np.transpose(function(new.geometry.x.T.copy()))
    return new


def warped(x):
    return x + 0.08 * np.sin(3 * np.roll(x, 1, axis=0) + 2 * x[0] * x[1]) * (x.any(axis=1)[:, None])


def annulus(cell="triangle", order=2):
    """A quarter of the ring 1 < r < 2."""

    def polar(x):
        return (1 + x[0]) * np.cos(np.pi / 2 * x[1]), (1 + x[0]) * np.sin(np.pi / 2 * x[1]), x[2]

    return mapped(box(cell, 4), order, polar)


def from_gmsh(draw, dim, order, size, recombine=False):
    gmsh = import_gmsh()
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if WORLD.rank == 0:
        body = draw(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [body], 1)
        rim = [tag for _, tag in gmsh.model.getBoundary([(dim, body)], oriented=False)]
        gmsh.model.addPhysicalGroup(dim - 1, rim, 2)
        for name in ("MeshSizeMin", "MeshSizeMax"):
            gmsh.option.setNumber(f"Mesh.{name}", size)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", (dim - 1) * recombine)
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
    data = model_to_mesh(gmsh.model, WORLD, rank=0, gdim=dim)
    gmsh.finalize()
    return data


@pytest.mark.parametrize(
    ("cell", "order"),
    [
        pytest.param("quadrilateral", 1, marks=pytest.mark.three_ranks),
        pytest.param("hexahedron", 1, marks=pytest.mark.long),
        pytest.param("triangle", 3),
        pytest.param("tetrahedron", 2, marks=pytest.mark.long),
        pytest.param("quadrilateral", 2, marks=pytest.mark.long),
    ],
)
@pytest.mark.both_layouts
def test_tags_data_and_normals_keep_their_values_under_refinement(cell, order):
    plain = box(cell, 2)
    tags = cell_measure(plain, lambda x: x[0] < 0.5).subdomain_data()
    faces = facet_measure(plain, side(plain, 1, 1)).subdomain_data()
    msh, rule = mapped(plain, order, warped), {"quadrature_degree": 12}
    u, v, x = symbols(msh, 1)
    f, n = fem.Function(fem.functionspace(msh, ("P", 1))), ufl.FacetNormal(msh)
    f.interpolate(lambda x: np.sin(3 * x[0]) + x[1] ** 2)
    forms = [
        (f * x[1] + f.dx(0)) * ufl.Measure("dx", msh, 1, rule, tags),
        (f + n[0] * x[0] + dot(grad(f), n)) * ufl.Measure("ds", msh, 1, rule, faces),
    ]
    problem = goasc.Problem(u * v * dx, v * dx)
    goal = sum(map(goasc.integral, [*forms, problem.u * dx]))
    with discretised(problem, goal, assembly="graphs") as first:
        space = Space(halved(first.space.level)[0], first.model.element(1))
        finer = LinearDiscretisation(first.context, space, first.accuracy)
        found = finer.functionals(np.empty(0), np.ones(space.size))
    assert found[:2] == pytest.approx(list(map(assembled, forms)), rel=1e-8)


def test_a_script_on_quadrilaterals_runs_as_it_is(capsys, shared_path):
    """Two layers between a wall at 0, and one at a random temperature."""
    msh = box("quadrilateral", 4)
    (u, v, _), dx = symbols(msh, 2), cell_measure(msh, lambda x: x[0] < 0.5)
    V, hot = u.ufl_function_space(), goasc.RandomVariable(msh, ONE_TO_TWO)
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_topological(V, 1, side(msh, 0, end)), V)
        for end, value in enumerate([fem.Constant(msh, 0.0), hot])
    ]
    a = 3 * inner(grad(u), grad(v)) * dx(1) + inner(grad(u), grad(v)) * dx(0)
    problem = goasc.Problem(a, 0, bcs)
    result = solve(problem, problem.u * dx(0), rtol=1e-6, progress=True)
    assert_covers(result, 1.5 * 5 / 16)
    result.save(shared_path / "layers.goasc")
    for own in (result, goasc.load(shared_path / "layers.goasc")):
        assert "quadrilaterals were split into triangles" in repr(own)
        assert own.solution.mean().ufl_element() == basix.ufl.element("P", "triangle", 2)
    assert WORLD.rank > 0 or capsys.readouterr().out.startswith("The quadrilaterals were split")


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.both_layouts
def test_unstructured_cells_from_gmsh_join_up(dim):
    """A face that two cells split in different ways would be a crack, and change the value."""
    box = (lambda occ: occ.addRectangle(0, 0, 0, 1, 1), lambda occ: occ.addBox(0, 0, 0, 1, 1, 1))
    data = from_gmsh(box[dim - 2], dim, 1, 0.3 * dim - 0.1, recombine=True)
    assert not has_simplices(data.mesh)
    (u, v, x), k = symbols(data.mesh, 1), goasc.RandomVariable(data.mesh, ONE_TO_TWO)
    wave = dim * np.pi**2 * np.prod([ufl.sin(np.pi * x[i]) for i in range(dim)])
    bcs = [goasc.Dirichlet(0.0, data.facet_tags.find(2))]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, wave * v * dx, bcs)
    result = solve(problem, problem.u * dx, rtol=10.0 ** (2 * dim - 8))
    assert_covers(result, np.log(2) * (2 / np.pi) ** dim)
    assert assembled(1 * ds(result.mesh)) == pytest.approx(2 * dim)


@pytest.mark.long
def test_the_result_lies_on_the_curved_mesh(shared_path):
    msh = annulus()
    u, v, x = symbols(msh, 2)
    logarithm = goasc.formula(u.ufl_function_space(), lambda x: np.log(np.hypot(x[0], x[1])))
    size = goasc.RandomVariable(msh, ONE_TO_TWO)
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, 0, [goasc.Dirichlet(size * logarithm)])
    goal, path = problem.u * dx, shared_path / "ring.goasc"
    first = solve(problem, goal, rtol=1e-3, checkpoint=path)
    result = solve(problem, goal, rtol=1e-7, checkpoint=path)
    assert result.history[: len(first.history)] == first.history and not result.caveats
    assert_covers(result, 1.5 * assembled(ufl.ln(dot(x, x)) / 2 * dx(degree=14)))
    for own in (result, goasc.load(path)):
        assert assembled(1 * ds(own.mesh, degree=8)) == pytest.approx(
            assembled(1 * ds(msh, degree=8))
        )
        assert distance(own.solution.mean(own.degree), lambda x: 0.75 * ufl.ln(dot(x, x))) < 1e-4
    goasc.write_fields(result, shared_path / "ring.vtu")
    data = read_vtu(shared_path / "ring.vtu")
    radii = np.linalg.norm(data["position"], axis=1)
    assert data["mean"][:, 0] == pytest.approx(1.5 * np.log(radii), abs=1e-3)
    outlines = goasc.plot.mesh(result).collections[0].get_paths()
    assert min(np.linalg.norm(own.vertices, axis=1).min() for own in outlines) > 1 - 1e-3
    plt.close("all")


@pytest.mark.long
def test_the_caveat_of_a_polygon_names_the_cure():
    results = []
    for order in (1, 3):
        msh = from_gmsh(lambda occ: occ.addDisk(0, 0, 0, 1, 1), 2, order, 0.3).mesh
        u, v, _ = symbols(msh, 2)
        problem = diffusion(goasc.RandomVariable(msh, ONE_TO_TWO), u, v, v * dx)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            results.append(solve(problem, problem.u * dx, rtol=1e-4))
        assert any("curved cells" in str(own.message) for own in said) == (order == 1)
    assert results[0].caveats["geometry"] > 10 * results[0].error
    assert results[1].value == pytest.approx(np.log(2) * np.pi / 8, rel=1e-4)


@pytest.mark.long
def test_a_curved_ball_from_gmsh():
    msh = from_gmsh(lambda occ: occ.addSphere(0, 0, 0, 1), 3, 2, 0.6).mesh
    u, v, _ = symbols(msh, 2)
    problem = diffusion(goasc.RandomVariable(msh, ONE_TO_TWO), u, v, v * dx)
    result = solve(problem, problem.u * dx, rtol=1e-3)

    # DOLFINx on the same cells, at degree 5. They are a little smaller than the ball.
    u, v, _ = symbols(msh, 5)
    V, measure = u.ufl_function_space(), dx(degree=11)
    msh.topology.create_connectivity(2, 3)
    rim = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    forms = inner(grad(u), grad(v)) * measure, v * measure
    plain = LinearProblem(
        *forms, bcs=[fem.dirichletbc(0.0, rim, V)], petsc_options=options, petsc_options_prefix="b"
    )
    assert_covers(result, np.log(2) * assembled(plain.solve() * measure))
    assert result.value == pytest.approx(np.log(2) * 4 * np.pi / 45, rel=5e-3)
    assert assembled(1 * dx(result.mesh)) == pytest.approx(assembled(1 * dx(msh)), rel=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.both_layouts
def test_a_flux_follows_the_curved_cells(cell):
    """Radial flow through the ring, with the flux given on two of its sides."""
    msh = annulus(cell)
    W, x = mixed_space(msh, ("RT", 2), ("DG", 1)), ufl.SpatialCoordinate(msh)
    (s, u), (t, v), n = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.FacetNormal(msh)
    size = goasc.RandomVariable(msh, ONE_TO_TWO)
    head = size * ufl.ln(dot(x, x)) / 2
    given = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > x[1] - 1e-9)
    a = (dot(s, t) + u * div(t) + div(s) * v) * dx
    problem = goasc.Problem(a, head * dot(t, n) * ds, [goasc.Dirichlet(grad(head), given, 0)])
    flux = ufl.split(problem.u)[0]
    result = solve(problem, dot(flux, flux) * dx, rtol=1e-4)
    assert_covers(result, 7 / 3 * assembled(1 / dot(x, x) * dx(degree=14)))
    assert distance(ufl.split(result.solution.mean())[0], lambda x: 1.5 * x / dot(x, x)) < 1e-2


@pytest.mark.long
@pytest.mark.spread
def test_jumps_across_curved_facets():
    msh = annulus()
    V, x = fem.functionspace(msh, ("DG", 2)), ufl.SpatialCoordinate(msh)
    u, v, n, truth = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh), x[0] * x[1]
    ju, jv, penalty = ufl.jump(u, n), ufl.jump(v, n), 60 / ufl.CellDiameter(msh)
    a = dot(grad(u), grad(v)) * dx + (penalty * u * v - dot(grad(u) * v + grad(v) * u, n)) * ds
    a += (
        ufl.avg(penalty) * dot(ju, jv) - dot(ufl.avg(grad(u)), jv) - dot(ufl.avg(grad(v)), ju)
    ) * dS
    problem = goasc.Problem(a, (penalty * v - dot(grad(v), n)) * truth * ds)
    assert_covers(solve(problem, problem.u**2 * dx, rtol=1e-6), assembled(truth**2 * dx(degree=14)))


@pytest.mark.long
def test_a_curved_line_in_the_plane():
    """Along a parabola of length l, -u'' = 1 has the integral l³ / 12."""
    points = np.array([[0.0, 0], [2, 0], [1, 0.5]])[: 3 * (WORLD.rank == 0)]
    domain = ufl.Mesh(basix.ufl.element("P", "interval", 2, shape=(2,)))
    msh = mesh.create_mesh(
        WORLD, np.arange(len(points)).reshape(-1, 3), domain, points, one_cell_partitioner
    )
    u, v, _ = symbols(msh, 2)
    problem = diffusion(1, u, v, v * dx)
    assert_covers(solve(problem, problem.u * dx, rtol=1e-6), (2**0.5 + np.arcsinh(1)) ** 3 / 12)


@pytest.mark.long
@pytest.mark.spread
def test_an_interface_and_a_point_value_lie_where_the_curved_mesh_has_them():
    msh = annulus(order=3)
    u, v, x = symbols(msh, 2)
    radius = ufl.sqrt(dot(x, x))
    inside = radius < 1.4
    truth = ufl.conditional(inside, ufl.ln(radius / 1.4), ufl.ln(radius / 1.4) / 10)
    a = ufl.conditional(inside, 1, 10) * inner(grad(u), grad(v)) * dx
    problem = goasc.Problem(a, 0, [goasc.Dirichlet(truth)])
    result = solve(problem, goasc.point_value(problem.u, (0.8, 0.9), 0.03), rtol=1e-3)
    assert_covers(result, np.log(np.hypot(0.8, 0.9) / 1.4))  # a harmonic function's mean


@pytest.mark.long
def test_the_published_method_takes_data_on_distorted_quadrilaterals():
    def distorted(x):
        return x + 0.1 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * np.array([[1], [0.5], [0]])

    u, v, _ = symbols(msh := mapped(box("quadrilateral", 4), 1, distorted), 1)
    (one := fem.Function(u.ufl_function_space())).x.array[:] = 1
    problem = diffusion(goasc.RandomVariable(msh, ONE_TO_TWO), u, v, one * v * dx)
    result = solve(problem, problem.u * dx, method=goasc.BPRS(), rtol=5e-3)
    assert result.value == pytest.approx(np.log(2) * SQUARE_TORSION, rel=0.02)
    with pytest.raises(ValueError, match="no parallelograms"):
        goasc.certify(result)


def test_the_published_method_and_the_bounds_take_split_cells_but_no_curved_ones():
    def stated(msh):
        u, v, _ = symbols(msh, 1)
        problem = diffusion(goasc.RandomVariable(msh, ONE_TO_TWO), u, v, v * dx)
        return problem, problem.u * dx

    result = solve(*stated(box("quadrilateral", 4)), method=goasc.BPRS(), rtol=0.05)
    bounds = goasc.certify(result)
    assert bounds.lower <= np.log(2) * SQUARE_TORSION <= bounds.upper
    with pytest.raises(ValueError, match="BPRS does not cover curved cells"):
        solve(*stated(annulus()), method=goasc.BPRS())
    with pytest.raises(ValueError, match="does not cover curved cells"):
        goasc.certify(solve(*stated(annulus()), rtol=0.1))


@pytest.mark.filterwarnings("ignore:The error bar does not cover")
@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)], ids=str)
@pytest.mark.both_layouts
def test_interpolated_data_on_quadrilaterals_have_their_caveat(element):
    msh = box("quadrilateral", 8)
    u, v, _ = symbols(msh, 2)
    f = fem.Function(fem.functionspace(msh, element))
    f.interpolate(lambda x: 2 * np.pi**2 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    problem = diffusion(1, u, v, f * v * dx)
    result = solve(problem, problem.u * dx, rtol=1e-5)
    assert 1 / 3 < result.caveats["data"] / abs(result.value - 4 / np.pi**2) < 3


@pytest.mark.filterwarnings("ignore:The error bar does not cover")
@pytest.mark.long
def test_a_random_field_is_the_same_on_quadrilaterals():
    results = []
    for cell in ("triangle", "quadrilateral"):
        u, v, _ = symbols(msh := box(cell, 6), 2)
        field = goasc.karhunen_loeve(msh, "gaussian", correlation_length=0.5, std=0.3, terms=3)
        problem = diffusion(ufl.exp(field), u, v, v * dx)
        results.append(solve(problem, problem.u * dx, rtol=1e-3))
    assert results[1].value == pytest.approx(results[0].value, rel=2e-3)
    assert results[1].caveats["truncation"] == pytest.approx(results[0].caveats["truncation"], 0.3)


@pytest.mark.long
@pytest.mark.spread
def test_a_file_of_version_6_loads_and_resumes(shared_path):
    path = WORLD.bcast(shutil.copy(make_format_6.PATH, shared_path) if WORLD.rank == 0 else None)
    old = goasc.load(path, WORLD)
    assert_covers(old, make_format_6.EXACT)
    assert assembled(old.solution.mean()[0] * dx(degree=10)) == pytest.approx(old.value)
    # The flux of so few cells is rough. This is its distance from the true one when it was stored.
    flux = ufl.split(old.solution.mean())[0]
    gap = distance(flux, lambda x: 1.5 * grad(ufl.exp(x[0]) * ufl.cos(x[1])))
    assert gap == pytest.approx(0.173712, rel=1e-5)
    assert assembled(1 * ds(old.mesh, degree=12)) == pytest.approx(2 + 2**0.5 + np.arcsinh(1))
    problem, goal = make_format_6.problem_and_goal(WORLD, one_cell_partitioner)
    new = solve(problem, goal, atol=old.error / 10, checkpoint=path)
    assert_covers(new, make_format_6.EXACT)
    assert new.history[: len(old.history)] == old.history
