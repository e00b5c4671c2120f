"""Tags, data and geometry mean the same on every refined mesh as on the user's."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import cell_measure, diffusion, facet_measure, side, symbols
from dolfinx import fem, graph, io, mesh
from dolfinx.io.gmsh import model_to_mesh
from scipy import stats
from small_problems import TORSION_MEAN, WORLD, assembled, assert_covers, cell_count, solve, torsion
from ufl import avg, dS, ds, dx, grad, inner, jump

import dolfinx_goasc as goasc
from dolfinx_goasc.assembly.compiler import Compiler
from dolfinx_goasc.assembly.quadrature import Accuracy
from dolfinx_goasc.elements.space import Space
from dolfinx_goasc.equations.linear.discretisation import LinearDiscretisation
from dolfinx_goasc.meshes import refinement
from dolfinx_goasc.model.model import Model
from dolfinx_goasc.parallel import Layout
from dolfinx_goasc.spatial.context import Context

pytestmark = pytest.mark.parallel
UNGHOSTED, GHOSTED = GHOSTS = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]


def box(dim, n, ghosts=GHOSTED):
    build = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    return build(WORLD, *[n] * dim, ghost_mode=ghosts)


def rough(msh, family, degree, shape=None, symmetry=None):
    """A function with random nodal values, which no other mesh could interpolate by luck."""
    element = basix.ufl.element(family, msh.basix_cell(), degree, shape=shape, symmetry=symmetry)
    f = fem.Function(fem.functionspace(msh, element))
    f.x.array[:] = np.random.default_rng(WORLD.rank).uniform(1, 2, len(f.x.array))
    f.x.scatter_forward()
    return f


def interface(msh, position):
    dim = msh.topology.dim - 1
    facets = mesh.locate_entities(msh, dim, lambda x: np.isclose(x[0], position))
    msh.topology.create_connectivity(dim, dim + 1)
    return ufl.Measure("dS", msh, subdomain_data=mesh.meshtags(msh, dim, facets, 5))(5)


def distance_to_a_second_rank(level, point):
    """Where two ranks meet, they may share the new cells so evenly that none is moved."""
    centres = level.corners[: level.owned].mean(axis=1)
    nearest = np.linalg.norm(centres - point[: level.dim], axis=1).min(initial=np.inf)
    return sorted([*WORLD.allgather(nearest), np.inf])[1]


def after_refinements(msh, forms, steps):
    """The functionals on a mesh that is refined around a point, and how often it was rebalanced."""
    u, v, _ = symbols(msh, 1)
    problem = diffusion(1, u, v, v * dx)
    parts = [goasc.integral(form) for form in forms]
    model = Model(problem, sum(parts) + goasc.integral(problem.u * dx))
    layout, rebalanced = Layout(WORLD, WORLD), 0
    level = refinement.first_level(model, layout)
    point = max([0.5, 0, 0], [0.25, 0, 0], key=lambda x: distance_to_a_second_rank(level, x))
    for _ in range(steps):
        distance = np.linalg.norm(level.corners.mean(axis=1) - point[: level.dim], axis=1)
        nearest = np.sort(np.concatenate(WORLD.allgather(distance[: level.owned])))[:30]
        before = set(level.ancestors[: level.owned])
        level = refinement.refined(level, (distance <= nearest[-1])[:, None], layout)
        rebalanced += WORLD.allreduce(set(level.ancestors[: level.owned]) != before) > 0
    space = Space(level, model.space.ufl_element())
    final = LinearDiscretisation(
        Context(model, layout, Compiler(model, WORLD), {}), space, Accuracy()
    )
    layout.close()
    return final.functionals(np.empty(0), np.zeros(space.size))[: len(forms)], rebalanced


def exact_integral(f, weights):
    """The integral of a weighted sum of components, from nodal values on a uniform mesh."""
    space, msh = f.function_space, f.function_space.mesh
    element = space.element.basix_element
    points, w = basix.make_quadrature(element.cell_type, element.degree + 1)
    means = w / w.sum() @ element.tabulate(0, points)[0, :, :, 0]
    owned = space.dofmap.list[: msh.topology.index_map(msh.topology.dim).size_local]
    values = f.x.array.reshape(-1, space.dofmap.bs)[owned] @ np.array(weights)
    return WORLD.allreduce((values @ means).sum()) / cell_count(msh)


@pytest.mark.three_ranks
@pytest.mark.parametrize(("dim", "ghosts"), [(1, UNGHOSTED), (2, GHOSTED), (3, UNGHOSTED)])
@pytest.mark.both_layouts
def test_ten_refinements_keep_tagged_measures_and_data(dim, ghosts):
    msh = box(dim, 4 if dim > 1 else 400, ghosts)
    x, n, last = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), dim - 1
    layers = cell_measure(msh, lambda x: 1 + (x[0] > 0.25) + (x[0] > 0.5))
    halves = cell_measure(msh, lambda x: 1 + (x[last] > 0.5))
    part = mesh.locate_entities_boundary(msh, last, lambda x: (x[last] < 1e-9) & (x[0] < 0.51))
    floor = facet_measure(msh, part)
    expected = [
        (1 * layers(2), 0.25),
        (1 * layers(2) + 2 * dx(3, domain=msh), 1.25),
        (x[0] * layers((1, 3)), 1 / 32 + 3 / 8),
        (1 * layers(1) + x[last] * halves(2), 0.25 + 3 / 8),
        (1 * floor(1), 0.5 if last else 1),
        ((1 + x[0]) * n[last] * floor(1), -0.625 if last else -1),
        (inner(x, n) * ds, dim),
    ]
    for element, component, weights in [
        (("DG", 0), (), [1]),
        (("DG", 2, (2, 2)), (0, 1), [0, 1, 0, 0]),
        (("Lagrange", 1, (2,)), (1,), [0, 1]),
        (("Lagrange", 3), (), [1]),
    ]:
        f = rough(msh, *element)
        expected += [(f[component] * dx, exact_integral(f, weights))]
    expected += [(f.dx(0) * dx - f * n[0] * ds + 1 * dx(msh), 1)]
    forms, exact = zip(*expected, strict=True)
    values, rebalanced = after_refinements(msh, forms, 10)
    assert values == pytest.approx(exact, rel=1e-11)
    assert rebalanced or WORLD.size == 1


def test_parts_of_other_functions_as_data():
    msh = box(2, 3)
    scalar, vector = (basix.ufl.element("Lagrange", "triangle", 2, shape=s) for s in (None, (2,)))
    mixed = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element([scalar, vector])))
    mixed.sub(0).interpolate(lambda x: x[0] ** 2)
    mixed.sub(1).interpolate(lambda x: [x[0], x[0] * x[1]])
    blocked = rough(msh, "DG", 1, (2,))
    forms = [mixed.sub(0) * dx, mixed.sub(1)[1] * dx, blocked.sub(1) * dx]
    exact = [1 / 3, 1 / 4, exact_integral(blocked, [0, 1])]
    assert after_refinements(msh, forms, 1)[0] == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.both_layouts
def test_data_agrees_with_dolfinx_on_the_first_mesh(compiled):
    msh = box(2, 4)
    s, b = rough(msh, "DG", 1, (3, 3), symmetry=True), rough(msh, "Lagrange", 3, (2,))
    one = ufl.sign(ufl.CellDiameter(msh)) if compiled else 1  # a cell size has no graph
    form = one * (s[0, 1] * s[2, 1] + s[2, 2] * s[0, 2] + s[1, 1] * b[1].dx(0)) * dx
    assert after_refinements(msh, [form], 2)[0] == pytest.approx(assembled(form), rel=1e-11)


@pytest.mark.three_ranks
@pytest.mark.parametrize(("dim", "ghosts"), [(1, GHOSTED), (2, UNGHOSTED), (3, GHOSTED)])
@pytest.mark.both_layouts
def test_a_tagged_interface_survives_rebalancing(dim, ghosts):
    msh = box(dim, 4 if dim > 1 else 400, ghosts)
    right = fem.Function(fem.functionspace(msh, ("DG", 0)))
    right.interpolate(lambda x: x[0] > 0.5)
    form = jump(right, ufl.FacetNormal(msh))[0] * interface(msh, 0.5)
    values, rebalanced = after_refinements(msh, [form], 10)
    assert values == pytest.approx(-1, rel=1e-11)
    assert rebalanced or WORLD.size == 1


@pytest.mark.three_ranks
@pytest.mark.parametrize("ghosts", GHOSTS)
@pytest.mark.both_layouts
def test_a_leaky_interface_in_the_operator_the_load_and_the_goal(ghosts):
    """-Δu = 1, with a sink c (u - 1) on x = 1/2, has u = (1/2 + c) / (4 + c) there."""
    msh = box(2, 4, ghosts)
    u, v, _ = symbols(msh, 1)
    c, line = goasc.RandomVariable(msh, stats.uniform(1, 2)), interface(msh, 0.5)
    a = inner(grad(u), grad(v)) * dx + c * avg(u) * avg(v) * line
    bcs = [goasc.Dirichlet(0, side(msh, 0, end)) for end in (0, 1)]
    problem = goasc.Problem(a, v * dx + c * avg(v) * line, bcs)
    assert_covers(solve(problem, avg(problem.u) * line), 1 - 1.75 * np.log(7 / 5))


def test_a_penalty_on_jumps_couples_neighbouring_cells():
    problem, goal = torsion(degree=1)
    v, u = problem.a.arguments()
    msh = problem.u.function_space.mesh
    h, n = avg(ufl.CellDiameter(msh)), ufl.FacetNormal(msh)
    a = problem.a + 0.1 * h * jump(grad(u), n) * jump(grad(v), n) * dS
    stabilised = goasc.Problem(a, problem.L, [goasc.Dirichlet(0)])
    assert_covers(
        solve(stabilised, ufl.replace(goal, {problem.u: stabilised.u}), rtol=1e-2), TORSION_MEAN
    )


@pytest.mark.spread
def test_streamline_diffusion_has_cell_sizes_and_second_derivatives():
    msh = box(1, 4)
    u, v, _ = symbols(msh, 2)
    b = goasc.RandomVariable(msh, stats.uniform(10, 10))
    test = ufl.CellDiameter(msh) / 40 * v.dx(0)
    a = (u.dx(0) * v.dx(0) + b * u.dx(0) * v + (b * u.dx(0) - u.dx(0).dx(0)) * test) * dx
    problem = goasc.Problem(a, (v + test) * dx, [goasc.Dirichlet(0)])
    exact = stats.uniform(10, 10).expect(lambda b: (0.5 - 1 / b + 1 / np.expm1(b)) / b)
    assert_covers(solve(problem, problem.u * dx, rtol=1e-5), exact)


def test_a_quadrature_degree_is_obeyed_and_its_error_is_covered():
    msh = box(1, 2)
    u, v, x = symbols(msh, 1)
    problem = goasc.Problem(u.dx(0) * v.dx(0) * dx, 0, [goasc.Dirichlet(1)])
    goal = x[0] ** 2 * problem.u * dx(degree=1)
    first = solve(problem, goal, method=goasc.BPRS())  # it stops at once, since u is exact
    assert first.value == pytest.approx((0.25**2 + 0.75**2) / 2)
    assert_covers(solve(problem, goal, rtol=1e-4), 1 / 3)


@pytest.mark.three_ranks
@pytest.mark.parametrize("method", [None, goasc.BPRS()])
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.both_layouts
def test_all_cells_on_one_rank(dim, method):
    def to_last_rank(comm, ranks, types, cells):
        count = len(cells[0]) // (dim + 1)
        return graph.adjacencylist(np.full((count, 1), ranks - 1, dtype=np.int32))._cpp_object

    build = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    msh = build(WORLD, *[2] * dim, ghost_mode=UNGHOSTED, partitioner=to_last_rank)
    u, v, _ = symbols(msh, 1)
    y, data = goasc.RandomVariable(msh, stats.uniform(-1, 2)), rough(msh, "DG", 0)
    data.x.array[:] = 3
    V, end = u.ufl_function_space(), facet_measure(msh, side(msh, 0, 1))(1)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    problem = goasc.Problem((data + 2 * y) * inner(grad(u), grad(v)) * dx, v * dx, [bc])
    result = solve(problem, problem.u * end, rtol=2e-2, method=method)
    assert result.value == pytest.approx(np.log(5) / 8, rel=2e-2)


def read_gmsh(dim, partitioner):
    """Two unit blocks in a row, tagged 1 and 2, whose ends have the tags 3 and 4."""
    gmsh = pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        blocks = [
            occ.addBox(x, 0, 0, 1, 1, 1) if dim == 3 else occ.addRectangle(x, 0, 0, 1, 1)
            for x in (0, 1)
        ]
        occ.fragment([(dim, blocks[0])], [(dim, blocks[1])])
        occ.synchronize()
        for tag, d, low, high in [
            (1, dim, 0, 1),
            (2, dim, 1, 2),
            (3, dim - 1, 0, 0),
            (4, dim - 1, 2, 2),
        ]:
            found = gmsh.model.getEntitiesInBoundingBox(low - 0.1, -1, -1, high + 0.1, 2, 2, d)
            gmsh.model.addPhysicalGroup(d, [entity for _, entity in found], tag)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.2 * dim)
        gmsh.model.mesh.generate(dim)
        return model_to_mesh(gmsh.model, WORLD, 0, gdim=dim, partitioner=partitioner)[:3]
    finally:
        gmsh.finalize()


def through_xdmf(path, ghosts, msh, *tags):
    with io.XDMFFile(WORLD, path, "w") as file:
        file.write_mesh(msh)
        for k, each in enumerate(tags):
            each.name = f"tags{k}"
            msh.topology.create_connectivity(each.dim, msh.topology.dim)
            file.write_meshtags(each, msh.geometry)
    with io.XDMFFile(WORLD, path, "r") as file:
        msh = file.read_mesh(ghosts)
        msh.topology.create_entities(msh.topology.dim - 1)
        return msh, *(file.read_meshtags(msh, f"tags{k}") for k in range(2))


@pytest.mark.parametrize(
    ("dim", "reader", "ghosts"),
    [(2, "gmsh", GHOSTED), (2, "xdmf", UNGHOSTED), (3, "gmsh", UNGHOSTED), (3, "xdmf", GHOSTED)],
)
@pytest.mark.both_layouts
def test_unstructured_meshes_with_physical_groups(dim, reader, ghosts, shared_path):
    """With a unit source in both blocks, the far end has u = 1 / (2 k) + 1 / k + 1 / 2."""
    msh, cells, facets = read_gmsh(dim, mesh.create_cell_partitioner(ghosts, 2))
    if reader == "xdmf":
        msh, cells, facets = through_xdmf(shared_path / "mesh.xdmf", ghosts, msh, cells, facets)
    u, v, _ = symbols(msh, 1)
    k = goasc.RandomVariable(msh, stats.uniform(1, 1))
    block, end = dx(domain=msh, subdomain_data=cells), ds(4, domain=msh, subdomain_data=facets)
    a = k * inner(grad(u), grad(v)) * block(1) + inner(grad(u), grad(v)) * block(2)
    problem = goasc.Problem(a, v * block((1, 2)), [goasc.Dirichlet(0, facets.find(3))])
    result = solve(problem, problem.u**2 * end, rtol=1e-3)
    assert_covers(result, 2.25 / 2 + 1.5 * np.log(2) + 0.25)
    assert cell_count(result.mesh) > cell_count(msh)
