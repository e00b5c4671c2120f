"""Materials whose interfaces cut the cells, against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import cell_measure, facet_measure, side, symbols
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from interfaces import cut_problem
from scipy import stats
from small_problems import WORLD, assembled, assert_covers, cell_count, resistance, solve, unit_box
from ufl import dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.expressions import graph, signs
from dolfinx_goasc.expressions.graph import Node, add, apply, multiply, number

SOFT = 0.01
# Ways to say that |t| < w.
LAYERS = {
    "abs": lambda t, w: ufl.conditional(abs(t) < w, SOFT, 1.0),
    "and": lambda t, w: ufl.conditional(ufl.And(t > -w, t < w), SOFT, 1.0),
    "square": lambda t, w: ufl.conditional(t * t < w * w, SOFT, 1.0),
    "root": lambda t, w: ufl.conditional(ufl.sqrt(t**2) < w, SOFT, 1.0),
    "product": lambda t, w: ufl.conditional((t - w) * (t + w) > 0, 1.0, SOFT),
    "gaussian": lambda t, w: ufl.conditional(ufl.exp(-((t / w) ** 2)) > np.exp(-1), SOFT, 1.0),
    "signs": lambda t, w: 1 + (SOFT - 1) * (ufl.sign(t + w) - ufl.sign(t - w)) / 2,
    "min": lambda t, w: ufl.conditional(ufl.min_value(w - t, t + w) > 0, SOFT, 1.0),
}


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize(("dim", "width"), [(1, 0.1), (2, 0.005), (3, 1e-5)])
@pytest.mark.both_layouts
def test_a_layer_is_exact_on_the_first_mesh(dim, width):
    """In one dimension it lies symmetrically in a cell, where one more degree changes nothing."""
    problem, goal = resistance(unit_box(dim), 1, lambda x: LAYERS["abs"](x[0] - 0.5, width))
    result = solve(problem, goal)
    assert_covers(result, 1 + 2 * width * (1 / SOFT - 1))
    assert len(result.history) == 1
    assert result.error < 1e-6


@pytest.mark.parametrize("way", LAYERS)
def test_a_thin_layer_needs_no_small_cells_however_it_is_written(way):
    result = solve(*resistance(unit_box(2), 1, lambda x: LAYERS[way](x[0] - 0.43, 1e-4)))
    assert_covers(result, 1 + 2e-4 * (1 / SOFT - 1))
    assert cell_count(result.mesh) < 100


def test_the_rounding_of_map_coordinates_is_in_the_bar():
    """The layer's thickness has nine digits."""
    msh = mesh.create_rectangle(WORLD, [(5e5, 4e6), (5e5 + 300, 4e6 + 100)], (7, 3))
    u, v, x = symbols(msh, 1)
    ends = [mesh.locate_entities_boundary(msh, 1, lambda p, e=e: p[0] == e) for e in (5e5, 500300)]
    far, k = facet_measure(msh, ends[1])(1), LAYERS["abs"](x[0] - 500111.3, 0.05)
    bcs = [goasc.Dirichlet(0.0, ends[0])]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, v * far, bcs)
    result = solve(problem, problem.u * far)
    assert abs(result.value - 30990) <= result.error < 0.01


def test_an_error_across_a_thin_layer_needs_no_small_cells():
    msh = unit_box(2, 4)
    u, v, x = symbols(msh, 1)
    film = ufl.conditional(abs(x[0] - 0.26) < 1e-4, 5e3, 0)
    bcs = [goasc.Dirichlet(0.0, side(msh, 0, 0))]
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, film * v * dx, bcs)
    result = solve(problem, film * problem.u * dx)
    assert_covers(result, 0.26 - 2e-4 / 6)
    assert cell_count(result.mesh) < 5000


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The run did not converge")
@pytest.mark.spread
def test_the_facets_of_a_sphere_are_balanced():
    """Facets with their corners on the sphere would leave all gaps on one side."""
    u, v, x = symbols(unit_box(3, 5), 1)
    ball = ufl.conditional(sum((x[i] - 0.47) ** 2 for i in range(3)) < 0.16, 1.0, 0.0)
    problem = goasc.Problem(u * v * dx, v * dx)
    result = solve(problem, ball * problem.u * dx, max_iterations=1)
    assert result.value == pytest.approx(4 / 3 * np.pi * 0.4**3, rel=3e-3)
    assert result.error < 2.5 * 0.03 * result.value


@pytest.mark.parametrize("contrast", [0.1, 100])
def test_an_interpolated_level_set_has_a_caveat(contrast):
    def level(x):
        return (x[0] - 0.45) ** 2 + (x[1] - 0.52) ** 2 - 0.27**2

    msh = unit_box(2, 8)
    (u, v, x), phi = symbols(msh, 2), fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    phi.interpolate(level)
    a = ufl.conditional(phi < 0, contrast, 1) * inner(grad(u), grad(v)) * dx
    problem = goasc.Problem(a, -4 * v * dx, [goasc.Dirichlet(level(x))])
    with pytest.warns(UserWarning, match="data"):
        result = solve(problem, problem.u * dx)
    exact = 1 / 6 + 0.05**2 + 0.02**2 - 0.27**2 - (1 / contrast - 1) * np.pi * 0.27**4 / 2
    assert result.caveats["data"] == pytest.approx(abs(result.value - exact), rel=0.3)


def test_an_interface_too_near_the_vertices_to_be_split_is_in_the_bar():
    edge = 1 / 3 + 1e-8
    problem, goal = resistance(unit_box(2), 1, lambda x: ufl.conditional(x[0] < edge, 1.0, SOFT))
    result = solve(problem, goal)
    assert cell_count(result.mesh) == 18
    assert result.value == pytest.approx(edge + (1 - edge) / SOFT, rel=1e-12)


@pytest.mark.parametrize("seed", [2, 6, 7, 14, 16, 27, 45, 49, 92, 104, 117])
def test_a_seeded_cut_problem_holds(seed):
    problem, goal, exact, rtol, _ = cut_problem(seed)
    assert_covers(solve(problem, goal, rtol=rtol), exact)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.not_alone
@pytest.mark.parametrize("shared_points", [False, True])
@pytest.mark.both_layouts
def test_a_curved_interface_gives_the_same_on_any_ranks(shared_points):
    comms = MPI.COMM_SELF, MPI.COMM_SELF if shared_points else WORLD
    (*alone, exact, rtol, _), (*together, _, _, _) = (cut_problem(16, comm=c) for c in comms)
    first, second = solve(*alone, rtol=rtol), solve(*together, rtol=rtol, comm=WORLD)
    assert_covers(second, exact)
    assert second.history[0].value == pytest.approx(first.history[0].value, rel=1e-9)
    assert second.history[0].error == pytest.approx(first.history[0].error, rel=1e-6)


@pytest.mark.parametrize("seed", [3, 10, 15])
@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.both_layouts
def test_a_moving_interface_is_covered(seed):
    problem, goal, exact, rtol, _ = cut_problem(seed, moving=True)
    assert_covers(solve(problem, goal, rtol=rtol, comm=WORLD), exact)


@pytest.mark.slow
def test_a_thin_moving_layer_is_covered():
    problem, goal, exact, _, _ = cut_problem(3, moving=True)
    assert_covers(solve(problem, goal, rtol=0.008), exact)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_moving_interface_is_covered_before_it_converges():
    msh = unit_box(2, 4)
    edge = goasc.RandomVariable(msh, stats.norm(0.6, 0.02))
    problem, goal = resistance(msh, 2, lambda x: ufl.conditional(x[0] < edge, 1.0, 0.1))
    with pytest.warns(RuntimeWarning):
        history = solve(problem, goal, max_iterations=3).history
    assert all(abs(record.value - 4.6) < record.error for record in history)


def disc_in_a_field(n, contrast, coefficient=lambda k, msh: k):
    """A disc in a uniform field, inside which the field is 2 / (1 + contrast) times as strong."""
    msh = unit_box(2, n)
    u, v, x = symbols(msh, 2)
    offset, strength = x - ufl.as_vector([0.48, 0.53]), (1 - contrast) / (1 + contrast)
    inside = inner(offset, offset) < 0.09
    far = offset[0] * (1 + strength * 0.09 / inner(offset, offset))
    k = coefficient(ufl.conditional(inside, contrast, 1.0), msh)
    zero = fem.Constant(msh, 0.0) * v * dx
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, zero, [goasc.Dirichlet(far)])
    return problem, ufl.conditional(inside, problem.u.dx(0), 0) * dx, 0.18 * np.pi / (1 + contrast)


@pytest.mark.filterwarnings("ignore:The run did not converge")
@pytest.mark.parametrize("contrast", [1e-3, 1e3])
def test_the_gap_term_gains_an_order_at_any_contrast(contrast):
    """The polygon alone errs by the order of h², which is what the bar then has."""
    ratios = []
    for n in (8, 32):
        problem, goal, exact = disc_in_a_field(n, contrast)
        result = solve(problem, goal, max_iterations=1)
        ratios.append([abs(result.value / exact - 1), result.error / exact])
    true, reported = np.divide(*ratios)
    assert true > 40
    assert 10 < reported < 30


def test_an_interface_in_a_compiled_integral_is_followed():
    """A factor that has no graph, and is one."""
    problem, goal, exact = disc_in_a_field(
        6, 0.1, lambda k, msh: k * (1 + 1e-12 * ufl.CellDiameter(msh))
    )
    assert_covers(solve(problem, goal, rtol=3e-3), exact)


def test_an_elastic_laminate():
    """Under uniaxial strain across slanted layers, the stress is uniform."""
    msh = unit_box(2)
    u, v, x = symbols(msh, 1, (2,))
    normal = ufl.as_vector([0.8, 0.6])
    depth = ufl.dot(normal, x) - 0.61
    mu, lam = ufl.conditional(depth < 0, 1.0, 50.0), ufl.conditional(depth < 0, 2.0, 25.0)
    stress = 2 * mu * ufl.sym(grad(u)) + lam * ufl.div(u) * ufl.Identity(2)
    held = goasc.Dirichlet(normal * depth / (2 * mu + lam))
    zero = fem.Constant(msh, 0.0) * v[0] * dx
    problem = goasc.Problem(inner(stress, grad(v)) * dx, zero, [held])
    result = solve(problem, ufl.div(problem.u) * dx)
    below = 0.61**2 / 0.96 - 0.01**2 / 0.96
    assert_covers(result, below / 4 + (1 - below) / 125)
    assert len(result.history) == 1


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.spread
def test_tags_data_and_interior_facets_survive_the_splitting():
    """Thin cells end on the tagged facets, and must not be taken to lie in them."""
    msh = unit_box(2, 4)
    u, v, x = symbols(msh, 1)
    part, far = cell_measure(msh, lambda p: 1 + (p[0] > 0.5)), facet_measure(msh, side(msh, 0, 1))
    steps = fem.Function(fem.functionspace(msh, ("DG", 0)))
    steps.interpolate(lambda p: 1 + (p[0] > 0.75))
    middle = mesh.locate_entities(msh, 1, lambda p: np.isclose(p[0], 0.5))
    seam = ufl.Measure("dS", msh, subdomain_data=mesh.meshtags(msh, 1, middle, 1))(1)
    k = steps * ufl.conditional(ufl.Or(x[0] < 1e-5, abs(x[0] - 0.5) < 1e-5), 1e-4, 1.0)
    a = k * inner(grad(u), grad(v)) * part(1) + 2 * k * inner(grad(u), grad(v)) * part(2)
    problem = goasc.Problem(a, v * far(1), [goasc.Dirichlet(0.0, side(msh, 0, 0))])
    result = solve(problem, problem.u * far(1) + ufl.avg(problem.u) * seam)
    left = 0.2 + 0.5 - 2e-5
    assert_covers(result, 2 * left + (0.1 + 0.25 - 1e-5) / 2 + 0.25 / 4)


@pytest.mark.parametrize("family", [("Lagrange", 1), ("DG", 1)])
def test_a_level_set_in_a_function(family):
    msh = unit_box(2)
    phi = fem.Function(fem.functionspace(msh, family))
    phi.interpolate(lambda x: x[0] - 0.27)
    result = solve(*resistance(msh, 1, lambda x: ufl.conditional(phi < 0, 1.0, SOFT)))
    assert_covers(result, 0.27 + 0.73 / SOFT)


def area(msh, condition):
    u, v, x = symbols(msh, 1)
    problem = goasc.Problem(u * v * dx, v * dx)
    return solve(problem, ufl.conditional(condition(x), problem.u, 0) * dx)


def test_a_sector_in_three_dimensions_is_two_planes():
    result = area(unit_box(3, 2), lambda x: abs(ufl.atan2(x[1] - 0.45, x[0] - 0.6) - 0.1) < 0.3)
    assert_covers(result, 0.4**2 / 2 * (np.tan(0.4) + np.tan(0.2)))
    assert len(result.history) == 1


def test_a_condition_that_is_not_a_number_outside():
    result = area(unit_box(2), lambda x: x[1] < ufl.sqrt(0.16 - (x[0] - 0.47) ** 2))
    assert_covers(result, 0.08 * np.pi)


def test_a_branch_need_not_have_a_value_beyond_its_curve():
    u, v, x = symbols(unit_box(2), 1)
    problem, square = goasc.Problem(u * v * dx, v * dx), inner(x, x) - 0.49
    goal = ufl.conditional(square > 0, 1 + 1e-9 * ufl.sqrt(square), 0) * problem.u * dx
    assert_covers(solve(problem, goal), 1 - 0.49 * np.pi / 4)


@pytest.mark.slow
def test_a_box_cuts_the_mesh_only_along_its_sides():
    """Whole planes through the mesh would make thousands of cells more."""
    corners = (
        np.random.default_rng(0).permuted(np.tile(np.arange(20), (2, 1)), axis=1).T / 21 + 0.01
    )

    def condition(x):
        gaps = [ufl.max_value(abs(x[0] - a), abs(x[1] - b)) for a, b in corners.tolist()]
        while len(gaps) > 1:
            gaps = [*gaps[2:], ufl.min_value(*gaps[:2])]
        return gaps[0] < 0.007

    result = area(unit_box(2, 16), condition)
    assert_covers(result, 20 * 0.014**2)
    assert cell_count(result.mesh) < 2000


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.spread
def test_the_fitted_mesh_is_conforming():
    """A hanging node would add to the boundary."""
    result = area(unit_box(3, 2), lambda x: abs(x[0] + 0.3 * x[1] - 0.7 * x[2] - 0.31) < 0.02)
    one = fem.Constant(result.mesh, 1.0)
    assert (assembled(one * dx), assembled(one * ufl.ds)) == pytest.approx((1, 6), rel=1e-12)


@pytest.mark.parallel
def test_a_run_on_fitted_meshes_resumes_to_the_same_answer(shared_path):
    def run(**options):
        problem, goal, *_ = cut_problem(81, comm=WORLD)
        return solve(problem, goal, rtol=5e-3, **options)

    path, whole = shared_path / "run.goasc", run()
    with pytest.warns(RuntimeWarning):
        run(checkpoint=path, max_iterations=2)
    goasc.load(path).save(path)
    resumed = run(checkpoint=path)
    assert len(resumed.history) == len(whole.history) > 2
    assert resumed.value == pytest.approx(whole.value, abs=whole.error / 100)


X0, X1 = Node("x", value=0), Node("x", value=1)
PLANES = st.builds(
    lambda a, b, c: add(multiply(number(a), X0), multiply(number(b), X1), number(c)),
    *[st.sampled_from([-1.3, -0.4, 0.7, 2.1])] * 3,
)
SWITCHES = st.recursive(
    PLANES,
    lambda inner: st.one_of(
        st.builds(apply, st.sampled_from(["min", "max", "atan2"]), inner, inner),
        st.builds(apply, st.sampled_from(["abs", "exp", "tanh"]), inner),
        st.builds(add, inner, st.one_of(inner, st.sampled_from([-1.1, -0.3, 0.6]).map(number))),
        st.builds(multiply, inner, inner),
        st.builds(lambda a, n: apply("power", a, number(n)), inner, st.sampled_from([-1, 2, 3])),
        st.builds(lambda t, a, b: apply("where", apply("<", t, graph.ZERO), a, b), *[inner] * 3),
    ),
    max_leaves=5,
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(SWITCHES, st.sampled_from([-0.8, 0.0, 0.45]))
def test_a_sign_graph_gives_the_sign(switch, offset):
    switch, points = add(switch, number(offset)), np.random.default_rng(0).normal(size=(2, 200))

    def leaf(node):
        return np.sign(graph.evaluate(node.about, {}, leaf)) if node.about else points[node.value]

    with np.errstate(all="ignore"):
        values, found = (graph.evaluate(n, {}, leaf) for n in (switch, signs.sign_graph(switch)))
    clear = np.isfinite(values) & (np.abs(values) > 1e-9)
    assert np.all((found == np.sign(values))[clear])
    assert not any(surface.switches for surface in signs.surfaces(signs.sign_graph(switch)))
