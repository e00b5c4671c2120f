"""A caveat is near the true cost of its cause, which closed forms give, and is absent otherwise."""

import gc
import warnings
import weakref

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import diffusion, symbols
from dolfinx import fem, mesh
from scipy import special, stats
from small_problems import WORLD, solve
from ufl import ds, dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.compatibility import geometry_dofmap

pytestmark = pytest.mark.filterwarnings("ignore:The error bar does not", "ignore:The run did not")
PI, LN2 = np.pi, np.log(2)


def assert_foreseen(result, key, exact, factor=1.5):
    cost = abs(result.value - exact)
    assert list(result.caveats) == [key] and cost > 3 * result.error
    assert cost / factor < result.caveats[key] < factor * cost


def from_arrays(x, cells, comm=WORLD):
    mine, name = (
        slice(None if comm.rank == 0 else 0),
        ["triangle", "tetrahedron"][len(cells[0]) - 3],
    )
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(len(x[0]),)))
    return mesh.create_mesh(comm, np.array(cells)[mine], domain, np.array(x)[mine])


def rings(sides, radii=(1.0,), axes=(1.0, 1.0), hole=False, comm=WORLD):
    """Concentric regular polygons, stretched along the axes. A third axis is flat."""
    turn = 2 * PI * np.arange(sides) / sides
    circle = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])[:, : len(axes)] * axes
    pairs = [(i, (i + 1) % sides) for i in range(sides)]
    cells = [] if hole else [(sides * len(radii), i, j) for i, j in pairs]
    for k in range(0, sides * (len(radii) - 1), sides):
        cells += [(k + i, k + j, k + sides + j) for i, j in pairs]
        cells += [(k + i, k + sides + i, k + sides + j) for i, j in pairs]
    return from_arrays(
        np.vstack([r * circle for r in radii] + [0 * circle[:1]] * (not hole)), cells, comm
    )


def rounded(axes):
    """The cube (-1, 1)³, with its sections in the first ``axes`` coordinates made round."""
    msh = mesh.create_box(WORLD, [[-1] * 3, [1] * 3], [4] * 3)
    x = msh.geometry.x[:, :axes]
    x *= (np.abs(x).max(axis=1) / np.maximum(np.linalg.norm(x, axis=1), 1e-9))[:, None]
    return msh


def refined(msh):
    msh.topology.create_entities(1)
    return mesh.refine(msh)[0]


def boundary(msh, where=lambda x: x[0] < np.inf):
    return mesh.locate_entities_boundary(msh, msh.topology.dim - 1, where)


def tagged(msh, where):
    cells = np.arange(len(geometry_dofmap(msh)), dtype=np.int32)
    labels = where(msh.geometry.x[geometry_dofmap(msh)].mean(axis=1).T).astype(np.int32)
    return ufl.Measure(
        "dx", msh, subdomain_data=mesh.meshtags(msh, msh.topology.dim, cells, labels)
    )


def function(msh, element, formula):
    f = fem.Function(fem.functionspace(msh, element))
    f.interpolate(formula)
    return f


def torsion(msh, degree=2):
    u, v, _ = symbols(msh, degree)
    problem = diffusion(goasc.RandomVariable(msh, stats.uniform(1, 1)), u, v, v * dx)
    return problem, problem.u * dx


def screened(msh, load):
    """-Δu + u = f with natural conditions, so that ∫u is the load's total."""
    u, v, _ = symbols(msh, 1)
    problem = goasc.Problem((inner(grad(u), grad(v)) + u * v) * dx, load(v))
    return problem, problem.u * dx


def sines(x):
    return np.sin(PI * x[0]) * np.sin(PI * x[1])


# Geometry


@pytest.mark.parametrize(
    "make, exact",
    [
        (lambda: rings(7), PI / 8),
        (lambda: rings(20, axes=(1, 1, 1)), PI / 8),
        (lambda: rings(24, axes=(2, 1)), 2 * PI / 5),
        (lambda: refined(rings(16)), PI / 8),
    ],
    ids=["heptagon", "three coordinates", "ellipse", "split sides"],
)
def test_torsion_of_a_round_bar(make, exact):
    assert_foreseen(solve(*torsion(make()), rtol=2e-3), "geometry", LN2 * exact)


@pytest.mark.parallel
@pytest.mark.own_layout
@pytest.mark.not_alone
def test_a_mesh_that_the_run_copies_has_the_same_caveat():
    copied, alone = (
        solve(*torsion(rings(20, axes=(1, 1, 1), comm=comm)), rtol=2e-3).caveats
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert copied == pytest.approx(alone, rel=1e-6) and "geometry" in alone


def test_natural_conditions_and_goals_on_the_boundary():
    msh = rings(20, (0.5, 1))
    u, v, x = symbols(msh, 2)
    robin = goasc.Problem(inner(grad(u), grad(v)) * dx + u * v / 2 * ds, v * dx)
    assert_foreseen(solve(robin, robin.u**2 * ds), "geometry", 2 * PI, 1.1)
    problem, total = screened(msh, lambda v: v * ds)
    assert_foreseen(solve(problem, total), "geometry", 2 * PI, 1.1)
    exact = 2 * PI * special.i0(1) / special.i1(1)
    assert_foreseen(solve(problem, problem.u * ds), "geometry", exact)
    flux = screened(msh, lambda v: inner(x, ufl.FacetNormal(msh)) * v * ds)
    assert_foreseen(solve(*flux), "geometry", 2 * PI, 1.1)


def test_a_pressed_hole_in_an_elastic_ring():
    """Lamé's solution for λ = μ = 1 is u = (1 / r - r) / 12."""
    msh = rings(20, (0.5, 0.75, 1), hole=True)
    u, v, x = symbols(msh, 2, (2,))
    a = (2 * inner(ufl.sym(grad(u)), grad(v)) + ufl.div(u) * ufl.div(v)) * dx
    outer = goasc.Dirichlet((0.0, 0.0), boundary(msh, lambda x: np.hypot(x[0], x[1]) > 0.9))
    problem = goasc.Problem(a, -inner(ufl.FacetNormal(msh), v) * ds, [outer])
    result = solve(problem, inner(problem.u, x) * dx)
    assert_foreseen(result, "geometry", 2 * PI / 12 * (3 / 8 - 15 / 64))


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_a_curved_interface():
    """The soft core outweighs the boundary, whose own effect is a seventh of the whole."""
    msh = rings(16, (0.5, 1))
    (u, v, _), part = symbols(msh, 2), tagged(msh, lambda x: np.hypot(x[0], x[1]) < 0.5)
    a = 0.01 * inner(grad(u), grad(v)) * part(1) + inner(grad(u), grad(v)) * part(0)
    problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0)])
    assert_foreseen(solve(problem, problem.u * dx), "geometry", PI / 8 * (1 + 99 / 16))


@pytest.mark.parametrize("axes, volume, area", [(2, 2 * PI, 6 * PI), (3, 4 * PI / 3, 4 * PI)])
def test_a_cylinder_and_a_ball(axes, volume, area):
    assert_foreseen(solve(*screened(rounded(axes), lambda v: v * dx)), "geometry", volume)
    assert_foreseen(solve(*screened(rounded(axes), lambda v: v * ds)), "geometry", area)


def test_a_compiled_integral_moves_too_and_the_mesh_is_left_as_it_was():
    msh = rings(12)
    before, one = msh.geometry.x.copy(), ufl.conditional(ufl.CellDiameter(msh) > 0, 1, 0)
    result = solve(*screened(msh, lambda v: one * v * dx), max_iterations=1)
    assert result.caveats["geometry"] == pytest.approx(PI - 3, rel=0.1)
    assert result.mesh is msh and np.array_equal(msh.geometry.x, before)


def test_corners_and_staircases_are_not_curves():
    meshes = [rings(6), refined(rings(8)), refined(refined(rings(12))), goasc.l_shape(WORLD)]
    for msh in [*meshes, goasc.slit_square(WORLD), mesh.create_unit_cube(WORLD, 2, 2, 2)]:
        assert solve(*screened(msh, lambda v: v * ds), max_iterations=1).caveats == {}
    msh = goasc.unit_square(WORLD)
    part = tagged(msh, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.45) < 0.33)
    assert solve(*screened(msh, lambda v: v * part(1)), max_iterations=1).caveats == {}


# Data


@pytest.mark.parametrize("element", [("DG", 0), ("DG", 1), ("P", 1), ("P", 2), ("P", 3)], ids=str)
def test_an_interpolated_load(element):
    msh = mesh.create_unit_square(WORLD, 8, 8)
    u, v, _ = symbols(msh, 4)
    problem = diffusion(1, u, v, 2 * PI**2 * function(msh, element, sines) * v * dx)
    assert_foreseen(solve(problem, problem.u * dx, rtol=1e-6), "data", 4 / PI**2)


def resistance(msh, coefficient, degree=2):
    """A unit flux along x, so that the far side's value is the integral of 1 / k."""
    u, v, _ = symbols(msh, degree)
    near = goasc.Dirichlet(0.0, boundary(msh, lambda x: x[0] < 1e-9))
    problem = goasc.Problem(coefficient * inner(grad(u), grad(v)) * dx, v * ds, [near])
    return problem, problem.u * ds


def test_data_in_the_coefficient_and_in_the_goal():
    msh = mesh.create_unit_interval(WORLD, 12)
    f = function(msh, ("P", 1), lambda x: np.exp(2 * x[0]))
    assert_foreseen(solve(*resistance(msh, f), rtol=1e-4), "data", (1 - np.exp(-2)) / 2)
    problem, _ = resistance(msh, 1)
    assert_foreseen(solve(problem, f * problem.u * dx), "data", (1 + np.exp(2)) / 4)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("round_", [False, True])
@pytest.mark.both_layouts
def test_data_behind_a_dirichletbc(round_):
    """The solution is r², whose gradient the chords of a circle see only through the data."""
    msh = rings(16, (0.5, 1)) if round_ else mesh.create_unit_square(WORLD, 6, 6)
    u, v, _ = symbols(msh, 1)
    g = fem.Function(space := u.ufl_function_space())
    g.interpolate(lambda x: x[0] ** 2 + x[1] ** 2)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(space, 1, boundary(msh)))
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, -4 * v * dx, [bc])
    result = solve(problem, problem.u * dx, rtol=1e-3)
    # On the polygon the values are 1 where r² is 1 - θ² / 6 on average.
    cost = PI * (2 * PI / 16) ** 2 / 6 if round_ else result.value - 2 / 3
    assert result.caveats["data"] == pytest.approx(cost, rel=0.25)


@pytest.mark.parametrize(
    "law, goal, exact",
    [
        (stats.norm(), lambda u: u**2 * dx, 1 / 4),
        (stats.lognorm(1), lambda u: u**2 * dx, np.exp(2) / 4),
        (stats.norm(), lambda u: (1 + ufl.erf(goasc.integral(u * dx) - 0.5)) / 2, None),
    ],
    ids=["nothing at the median", "heavy tail", "smooth step"],
)
def test_the_effect_is_a_mean_over_the_law(law, goal, exact):
    msh = mesh.create_unit_square(WORLD, 6, 6)
    u, v, _ = symbols(msh, 2)
    load = goasc.RandomVariable(msh, law) * 2 * PI**2 * function(msh, ("P", 1), sines)
    problem = diffusion(1, u, v, load * v * dx)
    exact = exact or stats.norm.cdf(-0.5 / np.sqrt(0.5 + 16 / PI**4))
    assert_foreseen(solve(problem, goal(problem.u), rtol=1e-3), "data", exact, 2)


MEANT = {
    "quadratic": (("P", 2), lambda x: 1 + x[0] * x[1]),
    "kink": (("P", 1), lambda x: np.abs(x[0] - 0.5) + np.abs(x[1] - 0.25)),
    "step": (("P", 1), lambda x: 1.0 * (x[0] > 0.4)),
    "layers": (("DG", 0), lambda x: np.floor(8 * x[0])),
    "blocks": (("DG", 1), lambda x: (x[0] > 0.55) * 1.0),
    "noise": (("P", 1), lambda x: np.sin(1e4 * (x[0] + 3 * x[1]) ** 2)),
    "cellwise noise": (("DG", 0), lambda x: np.sin(1e4 * (x[0] + 3 * x[1]) ** 2)),
}


@pytest.mark.parametrize("name", MEANT)
def test_exact_or_rough_data_are_taken_as_meant(name):
    msh = mesh.create_unit_square(WORLD, 8, 8)
    f = function(msh, *MEANT[name])
    assert solve(*screened(msh, lambda v: f * v * dx), max_iterations=1).caveats == {}


def test_a_dirichlet_function_counts_only_on_its_facets():
    msh = mesh.create_unit_square(WORLD, 6, 6)
    u, v, _ = symbols(msh, 1)
    bc = goasc.Dirichlet(function(msh, ("P", 1), lambda x: sines(x) + x[0] * x[1]))
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, v * dx, [bc])
    assert solve(problem, problem.u * dx, max_iterations=1).caveats == {}


# Truncation


@pytest.mark.parallel
def test_a_truncated_lognormal_resistance():
    msh = mesh.create_unit_interval(WORLD, 8)
    field = goasc.karhunen_loeve(msh, "exponential", correlation_length=0.3, std=0.5, terms=3)
    problem, goal = resistance(msh, ufl.exp(field))
    assert_foreseen(solve(problem, goal, rtol=3e-3), "truncation", np.exp(1 / 8), 1.3)
    energy = ufl.exp(field) * inner(grad(problem.u), grad(problem.u)) * dx
    assert_foreseen(solve(problem, energy, rtol=3e-3), "truncation", np.exp(1 / 8), 1.3)


def test_a_truncated_load_or_boundary_value():
    """Brownian motion W has E[(∫W)²] = 1/3 and E[W(1)²] = 1."""
    msh = mesh.create_unit_interval(WORLD, 16)
    field = goasc.karhunen_loeve(msh, lambda x, y: np.minimum(x[0], y[0]), terms=2, degree=3)
    problem, total = screened(msh, lambda v: field * v * dx)
    assert solve(problem, total, atol=1e-3).caveats == {}
    assert_foreseen(solve(problem, goasc.integral(total) ** 2, rtol=1e-4), "truncation", 1 / 3)
    u, v, _ = symbols(msh, 1)
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, v * dx, [goasc.Dirichlet(field)])
    # At a point, the modes beyond the next four hold a third of the dropped variance.
    assert_foreseen(solve(problem, problem.u**2 * ds), "truncation", 1.0, 2)


def test_layers_in_the_plane():
    """Along layers the mean conductance is the arithmetic mean."""
    msh = mesh.create_unit_square(WORLD, 2, 8)
    field = goasc.karhunen_loeve(
        msh, "exponential", correlation_length=(1e4, 0.3), std=0.5, terms=2
    )
    u, v, x = symbols(msh, 1)
    ends = goasc.Dirichlet(x[0], boundary(msh, lambda x: np.abs(x[0] - 0.5) > 0.49))
    problem = goasc.Problem(ufl.exp(field) * inner(grad(u), grad(v)) * dx, 0, [ends])
    result = solve(problem, ufl.exp(field) * problem.u.dx(0) * dx, rtol=5e-3)
    assert_foreseen(result, "truncation", np.exp(1 / 8), 1.3)


def test_a_field_with_all_its_terms_has_no_caveat():
    msh = mesh.create_unit_interval(WORLD, 4)
    field = goasc.karhunen_loeve(msh, lambda x, y: 1 + x[0] * y[0], std=0.2, terms=2)
    assert solve(*resistance(msh, ufl.exp(field)), rtol=1e-2).caveats == {}


# The result


@pytest.mark.parallel
@pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF], ids=["spread", "copied"])
@pytest.mark.both_layouts
def test_caveats_are_announced_printed_and_kept(comm, shared_path):
    problem, goal = torsion(rings(12, comm=comm))
    with pytest.warns(UserWarning, match='"geometry" .about 2.4e-02.*finer'):
        result = solve(problem, goal, comm=WORLD, checkpoint=shared_path / "run")
    assert WORLD.allgather(result.caveats) == [result.caveats] * WORLD.size
    assert "geometry (about 2.4e-02)" in repr(result)
    assert goasc.load(shared_path / "run", WORLD).caveats == result.caveats
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert "geometry" in solve(problem, goal, comm=WORLD, rtol=0.2).caveats


@pytest.mark.parametrize("options", [{"method": goasc.BPRS(), "rtol": 0.03}, {"max_dofs": 100}])
def test_other_methods_and_unfinished_runs(options):
    result = solve(*torsion(rings(12, (0.5, 1)), degree=1), **options)
    assert result.converged == ("method" in options)
    assert result.caveats["geometry"] == pytest.approx(LN2 * PI / 8 * (1 - 9 / PI**2), rel=0.3)


def test_an_effect_that_cannot_be_evaluated_leaves_the_answer(tmp_path):
    msh = mesh.create_unit_interval(WORLD, 9)
    f = function(msh, ("P", 1), lambda x: (x[0] - 0.5) ** 2 - 0.003)  # positive at the nodes only
    with pytest.warns(UserWarning, match='"data" .size unknown.*not be sized.*not finite'):
        result = solve(*screened(msh, lambda v: ufl.sqrt(f) * v * dx))
    result.save(tmp_path / "run")
    assert result.converged and goasc.load(tmp_path / "run").caveats == {"data": np.inf}


def test_no_mesh_waits_for_the_garbage_collector():
    gc.disable()
    try:
        msh = rings(16, (0.5, 1))
        f = function(msh, ("P", 2), lambda x: np.exp(x[0]))
        problem, _ = screened(msh, lambda v: f * v * ds)
        result = solve(problem, problem.u**2 * dx, rtol=1e-2)
        last = weakref.ref(result.mesh)
        assert list(result.caveats) == ["geometry", "data"] and result.mesh is not msh
        del result
        assert last() is None
    finally:
        gc.enable()


def test_a_fault_in_sizing_a_caveat_is_named(monkeypatch):
    def effect(run):
        if WORLD.rank == WORLD.size - 1:
            raise MemoryError("no room for the curves")

    monkeypatch.setattr("dolfinx_goasc.caveats.geometry.effect", effect)
    with pytest.warns(UserWarning, match="not be sized: MemoryError: no room for the curves"):
        result = solve(*screened(mesh.create_unit_interval(WORLD, 4), lambda v: v * dx))
    assert result.converged and result.caveats == {"geometry": np.inf}


@pytest.mark.filterwarnings("ignore:The error bar does not cover")
def test_the_truncation_of_a_field_that_is_differentiated():
    """Its size is about what six more terms add."""
    results = []
    for terms in (2, 8):
        u, v, _ = symbols(msh := mesh.create_unit_interval(WORLD, 16), 2)
        field = goasc.karhunen_loeve(msh, "gaussian", correlation_length=0.2, std=0.3, terms=terms)
        a = u.dx(0) * (v.dx(0) + field.dx(0) * v) * dx
        problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0)])
        results.append(solve(problem, problem.u * dx, rtol=3e-3))
    few, many = results
    assert few.caveats["truncation"] == pytest.approx(abs(many.value - few.value), rel=0.3)
