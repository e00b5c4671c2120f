"""The pictures and the ParaView file hold the right numbers, in every dimension and layout."""

import functools
import re
import sys
from pathlib import Path

from mpi4py import MPI

import common
import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import stats
from small_problems import read_vtu

import dolfinx_goasc as goasc

WORLD, plot = MPI.COMM_WORLD, goasc.plot
NAMES = ["_a $\\bad{$", "b"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # as from an empty log axis


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def box(dim, comm):
    maker = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    return maker(comm, *[[6, 4, 2][dim - 1]] * dim)


def profile(x):
    return 1 + x[0] ** 2 + x[-1]


def solved(dim, vector=False, comm=WORLD):
    """u = (a + 2b) profile(x), times (3, 4) for a vector, and the goal is a + 2b.

    Both variables are uniform on [0, 1], so a + 2b has mean 3/2 and variance 5/12.
    """
    msh = box(dim, comm)
    V = fem.functionspace(msh, ("Lagrange", 3 if dim < 3 else 2, (2,) if vector else None))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    a, b = (goasc.RandomVariable(msh, stats.uniform(), name=name) for name in NAMES)
    exact = (a + 2 * b) * profile([x[0], x[dim - 1]]) * (ufl.as_vector([3, 4]) if vector else 1)
    load = ufl.inner(-ufl.div(ufl.grad(exact)), v) * ufl.dx
    form = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = goasc.Problem(form, load, bcs=[goasc.Dirichlet(exact)])
    goal = 6 / 11 * (problem.u[0] / 3 if vector else problem.u) * ufl.dx
    return goasc.solve(problem, goal, rtol=1e-6, comm=WORLD, progress=False)


cached = functools.cache(solved)


def drawn(ax):
    ax.figure.canvas.draw()
    return ax


def curves(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def triangles(ax):
    return np.array([path.vertices[:3] for path in ax.collections[0].get_paths()])


def area(corners):
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


def check_file(result, path, dim, scale):
    goasc.write_fields(result, path)
    data = read_vtu(path)
    x, space = data["position"][:, :dim], result.solution.mean().function_space
    shape = np.outer(profile(x.T), scale)
    assert len(x) == space.dofmap.index_map.size_global
    np.testing.assert_allclose(data["mean"], 1.5 * shape, atol=1e-8)
    np.testing.assert_allclose(data["variance"], 5 / 12 * shape**2, atol=1e-7)
    np.testing.assert_allclose(data["standard_deviation"], np.sqrt(5 / 12) * shape, atol=1e-8)
    # VTK lists a cell's vertices first, and the cells must tile the box once.
    corners = x[data["connectivity"].reshape(len(data["types"]), -1)[:, : dim + 1]]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / [1, 2, 6][dim - 1]
    assert volumes.sum() == pytest.approx(1)
    assert data["offsets"][-1] == len(data["connectivity"])


# The nodes of VTK 9's Lagrange cells, in its order, as multiples of 1 / degree along each axis.
VTK_NODES = {
    (1, 3): "0 3 1 2",
    (2, 4): "00 40 04 10 20 30 31 22 13 03 02 01 11 21 12",
    (3, 4): "000 400 040 004 100 200 300 310 220 130 030 020 010 001 002 003 301 202 103 031 022 "
    "013 101 201 102 121 112 211 011 012 021 110 120 210 111",
}


@pytest.mark.filterwarnings("ignore:The run did not converge")
@pytest.mark.parametrize(
    ("dim", "degree"), [(1, 3), pytest.param(2, 4, marks=pytest.mark.parallel), (3, 4)]
)
@pytest.mark.spread
def test_the_nodes_of_a_high_degree_lie_where_vtk_expects_them(dim, degree, shared_path):
    """u = y f, with f of the full degree, so that its variance is not in the space."""
    msh = box(dim, WORLD) if dim < 3 else mesh.create_unit_cube(WORLD, 1, 1, 1)
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    y = goasc.RandomVariable(msh, stats.uniform())
    problem = goasc.Problem(u * v * ufl.dx, y * (x[0] - 3 * x[dim - 1]) ** degree * v * ufl.dx)
    result = goasc.solve(problem, problem.u * ufl.dx, max_iterations=1, progress=False)
    goasc.write_fields(result, shared_path / "fields.vtu")
    data = read_vtu(shared_path / "fields.vtu")
    steps = np.array([list(map(int, node)) for node in VTK_NODES[dim, degree].split()]) / degree
    cells = data["position"][data["connectivity"].reshape(-1, len(steps))]
    expected = cells[:, :1] + steps @ (cells[:, 1 : dim + 1] - cells[:, :1])
    np.testing.assert_allclose(cells, expected, atol=1e-14)
    f = (data["position"][:, [0]] - 3 * data["position"][:, [dim - 1]]) ** degree
    np.testing.assert_allclose(data["mean"], f / 2, atol=1e-9)
    np.testing.assert_allclose(data["variance"], f**2 / 12, atol=1e-8)


def check_plane(result):
    assert area(triangles(plot.mesh(result))) == pytest.approx(1)
    for picture, factor in [(plot.mean, 1.5), (plot.standard_deviation, np.sqrt(5 / 12))]:
        ax = picture(result)
        corners, values = triangles(ax), ax.collections[0].get_array()
        assert area(corners) == pytest.approx(1)
        np.testing.assert_allclose(values, factor * profile(corners.reshape(-1, 2).T), rtol=1e-8)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF], ids=["mesh", "points"])
@pytest.mark.both_layouts
def test_every_rank_gets_the_whole_field_and_any_error(comm, shared_path):
    result = solved(2, comm=comm)
    check_plane(result)
    check_file(result, shared_path / "fields.vtu", 2, 1)
    for path, message in [("no/fields.vtu", "Cannot write"), ("fields.xdmf", "must end in .vtu")]:
        with pytest.raises(ValueError, match=message):
            goasc.write_fields(result, shared_path / path)
    assert [path.name for path in shared_path.iterdir()] == ["fields.vtu"]


@pytest.mark.four_ranks
@pytest.mark.spread
def test_two_groups_and_a_loaded_result(shared_path):
    group = WORLD.Split(WORLD.rank % 2, -WORLD.rank)  # the writer is then not rank 0
    result = solved(2, comm=group)
    result.save(shared_path / "run")
    for each in (result, goasc.load(shared_path / "run", WORLD)):
        check_plane(each)
        check_file(each, shared_path / "fields.vtu", 2, 1)
        for name in ("distribution", "points", "sobol"):
            assert getattr(plot, name)(each).has_data()
    group.Free()


@pytest.mark.parametrize(("dim", "vector"), [(1, False), (2, True), (3, False)])
def test_the_file_in_each_dimension(dim, vector, shared_path):
    check_file(cached(dim, vector), shared_path / "u.vtu", dim, [3, 4, 0] if vector else 1)


def test_an_interval():
    result = cached(1, False)
    x, y = drawn(plot.mean(result)).lines[0].get_xydata().T
    assert (x[0], x[-1]) == pytest.approx((0, 1)) and np.all(np.diff(x) >= 0)
    np.testing.assert_allclose(y, 1.5 * profile([x]))
    x, lengths = drawn(plot.mesh(result)).lines[0].get_xydata().T
    np.testing.assert_allclose(x[1::2], np.cumsum(lengths[::2]))


def test_a_vector_shows_its_norm_or_a_component():
    for component, scale in [(None, 5), (0, 3), (1, 4)]:
        values = plot.mean(cached(2, True), component=component).collections[0].get_array()
        assert (values.min(), values.max()) == pytest.approx((1.5 * scale, 4.5 * scale))
    with pytest.raises(ValueError, match="component"):
        plot.mean(cached(2, True), component=2)


@pytest.mark.parametrize(
    ("picture", "title", "label", "factor"),
    [
        (plot.mean, "Norm of the mean shift", "mean", 1.5),
        (
            plot.standard_deviation,
            "Standard deviation of shift",
            "standard deviation",
            np.sqrt(5 / 12),
        ),
    ],
)
def test_title_and_colour_bar_name_the_statistic_that_is_drawn(picture, title, label, factor):
    ax = common.overview(cached(2, True), picture, "shift", "sum").axes[1]
    image = ax.collections[0]
    assert (ax.get_title(), image.colorbar.ax.get_ylabel()) == (title, f"{label} (norm)")
    assert image.get_array().min() == pytest.approx(5 * factor)


def test_no_demo_draws_a_field_under_a_title_of_its_own():
    sources = [path.read_text("utf-8") for path in Path(common.__file__).parent.glob("*.py")]
    assert not re.findall(r"plot\.(?:mean|standard_deviation)\(.*", "".join(sources))


def test_a_solid_shows_its_surface():
    result = cached(3, False)
    facets = len(mesh.locate_entities_boundary(result.mesh, 2, lambda x: x[0] < 2))
    assert len(drawn(plot.mesh(result)).collections[0].get_paths()) == facets
    colour_bar = drawn(plot.mean(result)).figure.axes[-1]
    assert colour_bar.get_ylim() == pytest.approx((1.5, 4.5), abs=0.1)
    assert plot.mesh(result, cutaway=True).get_ylim() == pytest.approx((0.5, 1), abs=0.05)
    with pytest.raises(ValueError, match="with projection='3d'"):
        plot.mean(result, plt.figure().add_subplot())


def test_the_sides_of_a_solid_differ_in_shade():
    faces = drawn(plot.mesh(cached(3, False))).collections[0]
    shades = np.unique(faces.get_facecolor()[:, :3].mean(axis=1).round(6))
    assert len(shades) == 3 and np.diff(shades).min() > 0.05

    # A field of one colour, even the darkest, does not become a silhouette.
    sides = np.array([np.diag(np.arange(3) != k) for k in range(3)], dtype=float)
    shades = np.sort(plot._shaded(np.zeros(3), sides).mean(axis=1))
    assert np.diff(shades).min() > 0.05


def test_an_axis_has_the_name_of_its_goal():
    result = torsion(1, name=NAMES[0], rtol=1e-2)[NAMES[0]]
    assert drawn(plot.distribution(result)).get_xlabel() == NAMES[0]
    assert drawn(plot.sobol(result)).get_xlabel().endswith(NAMES[0])
    assert drawn(plot.convergence(result)).get_ylabel().endswith(NAMES[0])
    assert plot.distribution(cached(1, False)).get_xlabel() == "goal"


def test_a_very_fine_mesh_is_coloured_by_size(monkeypatch):
    monkeypatch.setattr(plot, "PIECES", 10)
    ax = drawn(plot.mesh(cached(2, True)))
    corners = triangles(ax)
    longest = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
    np.testing.assert_allclose(ax.collections[0].get_array(), longest)


def test_statistics_and_plain_names():
    result, ax = cached(1, False), plt.figure().add_subplot()
    assert plot.sobol(result, ax) is ax
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [0.8, 0.2, 0.8, 0.2])
    # As mathematics, the first name would fail to draw.
    assert [label.get_text() for label in drawn(ax).get_yticklabels()] == NAMES[::-1]

    ax = drawn(plot.points(result, columns=(1, 0)))
    assert (ax.get_xlabel(), ax.get_ylabel()) == tuple(NAMES[::-1])
    assert set(map(tuple, ax.collections[0].get_offsets())) == set(
        map(tuple, result.points[:, ::-1])
    )
    with pytest.raises(ValueError, match="columns"):
        plot.points(result, columns=(0, 2))

    density, edges, _ = plot.distribution(result).patches[0].get_data()
    q = (edges[1:] + edges[:-1]) / 2
    np.testing.assert_allclose(density, np.minimum(np.minimum(q, 3 - q), 1) / 2, atol=0.05)


def torsion(count, degree=2, name=None, **options):
    msh = box(2, WORLD)
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = 1
    if count:
        y = goasc.RandomVariable(msh, stats.uniform(-1, 2), size=count, name="y")
        k += ufl.dot(y, fem.Constant(msh, 0.4 / np.arange(count, 0, -1) ** 3))
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = goasc.Problem(a, v * ufl.dx, bcs=[goasc.Dirichlet(0.0)])
    goal = problem.u * ufl.dx
    return goasc.solve(problem, {name: goal} if name else goal, progress=False, **options)


@pytest.mark.parametrize("count", [0, 1, 500])
def test_any_number_of_parameters(count):
    result = torsion(count, rtol=1e-2)
    for name in plot.__all__:
        options = {"samples": 1000} if name == "distribution" else {}
        drawn(getattr(plot, name)(result, **options))
    labels = [label.get_text() for label in plot.sobol(result).get_yticklabels()]
    assert len(labels) == min(count, 10) and labels[:1] == result.names[-1:]
    ax = plot.points(result)
    assert not count or result.names[-1] in (ax.get_xlabel(), ax.get_ylabel())


def test_convergence_of_the_default_method():
    result = torsion(1, rtol=1e-4)
    lines, history = curves(plot.convergence(result, exact=0.03)), result.history
    np.testing.assert_allclose(lines["estimate"].T, [(r.dofs, r.error) for r in history])
    np.testing.assert_allclose(lines["true error"][1], [abs(r.value - 0.03) for r in history])
    for part in ("mesh", "parameter"):
        np.testing.assert_allclose(lines[f"{part} share"][1], [r.parts[part] for r in history])
    assert "true error" not in curves(plot.convergence(result))


def test_convergence_of_the_published_method():
    result = torsion(1, degree=1, atol=2e-3, method=goasc.BPRS(estimate_every=2))
    lines, history = curves(plot.convergence(result, exact=0.03)), result.history
    np.testing.assert_allclose(lines["estimate"][1], [r.error for r in history if r.error < np.inf])
    np.testing.assert_allclose(lines["corrected error"][1], [abs(r.value - 0.03) for r in history])
    uncorrected = [abs(r.parts["uncorrected"] - 0.03) for r in history]
    np.testing.assert_allclose(lines["uncorrected error"][1], uncorrected)
    run, rise = np.diff(np.log(lines["slope −2/3"]))
    assert rise / run == pytest.approx(-2 / 3)


def test_without_matplotlib_the_message_names_the_extra(monkeypatch):
    result = cached(1, False)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for name in plot.__all__:
        with pytest.raises(ImportError, match="`plot` extra"):
            getattr(plot, name)(result)
    monkeypatch.undo()
