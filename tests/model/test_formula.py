"""NumPy data that follow refinement."""

import numpy as np
import pytest
import ufl
from cases import side, symbols
from dolfinx import fem, mesh
from scipy import stats
from small_problems import assert_covers, resistance, solve, unit_box
from ufl import dx, grad, inner

import dolfinx_goasc as goasc

WAVE_MEAN = (1 - np.cos(3)) / 3 * (np.e - 1)


def wave(x):
    return np.sin(3 * x[0]) * np.exp(x[1])


def space(msh, *element):
    return fem.functionspace(msh, element or ("Lagrange", 1))


def rim(V):
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.full(x.shape[1], True))
    return fem.locate_dofs_topological(V, 1, facets)


def test_it_is_the_interpolant_in_a_plain_script():
    V = space(unit_box(2), "Lagrange", 2)
    f = goasc.formula(V, wave)
    assert type(f) is fem.Function
    assert f.x.array == pytest.approx(wave(V.tabulate_dof_coordinates().T))


@pytest.mark.parallel
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("condition", ["dirichletbc", "Dirichlet"])
@pytest.mark.both_layouts
def test_loads_and_boundary_values_follow_the_mesh(condition):
    """Interpolated on the first mesh, they would be off by a tenth."""
    msh = unit_box(2)
    u, v, _ = symbols(msh, 2)
    V, k = u.ufl_function_space(), goasc.RandomVariable(msh, stats.uniform(1, 1))
    if condition == "dirichletbc":  # the condition alone keeps the formula
        bc = fem.dirichletbc(goasc.formula(V, wave), rim(V))
    else:
        bc = goasc.Dirichlet(goasc.formula(space(msh), wave))
    load = 8 * k * goasc.formula(space(msh, "DG", 0), wave) * v * dx
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, load, [bc])
    result = solve(problem, problem.u * dx, rtol=1e-5)
    assert_covers(result, WAVE_MEAN)
    assert not result.caveats


def test_vectors_components_and_gradients():
    """The projection of ∇f, with its first component held by a formula on the collapsed space."""
    msh = unit_box(2)
    u, v, _ = symbols(msh, 3, (2,))
    V = u.ufl_function_space()
    own, facets = V.sub(0).collapse()[0], side(msh, 0, 0)
    slope = goasc.formula(own, lambda x: 3 * np.cos(3 * x[0]) * np.exp(x[1]))
    bc = fem.dirichletbc(slope, fem.locate_dofs_topological((V.sub(0), own), 1, facets), V.sub(0))
    gradient = grad(goasc.formula(space(msh), wave))
    problem = goasc.Problem(inner(u, v) * dx, inner(gradient, v) * dx, [bc])
    weight = goasc.formula(space(msh, "Lagrange", 1, (2,)), lambda x: [1 + 0 * x[0], x[1] ** 2])
    exact = np.sin(3) * (np.e - 1) + (1 - np.cos(3)) / 3 * (np.e - 2)
    assert_covers(solve(problem, inner(weight, problem.u) * dx, rtol=1e-5), exact)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("values", "exact"),
    [
        (lambda t: np.where(t < 0.27, 1, 0.01), 73.27),
        (lambda t: np.where(t < 1 / 3, 1, 0.01), 67.0),
        (lambda t: np.where(abs(t - 0.5) < 0.1, 0.04, 1), 5.8),
        (lambda t: 1 / (1 + t + 50 * (t > 0.34) - 30 * (t > 0.9)), 31.5),
    ],
)
@pytest.mark.both_layouts
def test_a_material_that_jumps(values, exact):
    msh = unit_box(2)
    k = goasc.formula(space(msh, "DG", 0), lambda x: values(x[0]))
    result = solve(*resistance(msh, 2, lambda x: k))
    assert_covers(result, exact)
    assert result.value == pytest.approx(exact, 1e-11)  # the elements hold the solution


@pytest.mark.parallel
@pytest.mark.parametrize("offset", [0, 1e-10, -3e-8, 1e-6])
@pytest.mark.parametrize("kind", ["formula", "level set"])
@pytest.mark.both_layouts
def test_a_jump_in_data_beside_a_vertex(kind, offset):
    msh, end = unit_box(2), 1 / 3 + offset
    k = goasc.formula(space(msh, "DG", 0), lambda x: np.where(x[0] < end, 1, 0.01))
    if kind == "level set":
        distance = fem.Function(space(msh, "DG", 1))
        distance.interpolate(lambda x: x[0] - end)
        k = ufl.conditional(distance < 0, 1, 0.01)
    result = solve(*resistance(msh, 2, lambda x: k))
    assert_covers(result, end + 100 * (1 - end))
    assert result.error < 1e-8 + 1e5 * abs(offset)


def test_a_round_material():
    msh = unit_box(2, 6)
    u, v, x = symbols(msh, 2)

    def level(x):
        return (x[0] - 0.45) ** 2 + (x[1] - 0.52) ** 2 - 0.27**2

    exact = 1 / 6 + 0.05**2 + 0.02**2 - 0.27**2 - 49 * np.pi * 0.27**4 / 2
    jumping = goasc.formula(space(msh, "DG", 0), lambda p: np.where(level(p) < 0, 0.02, 1))
    for k in (jumping, ufl.conditional(goasc.formula(space(msh), level) < 0, 0.02, 1)):
        bcs = [goasc.Dirichlet(level(x))]
        problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, -4 * v * dx, bcs)
        assert_covers(solve(problem, problem.u * dx, rtol=1e-2), exact)


def test_in_a_compiled_integral():
    msh = unit_box(2)
    u, v, _ = symbols(msh, 2)
    load = goasc.formula(space(msh), wave) * (1 + 1e-12 * ufl.CellDiameter(msh)) * v * dx
    problem = goasc.Problem(u * v * dx, load)
    assert_covers(solve(problem, problem.u * dx, rtol=1e-4), WAVE_MEAN)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("values", "words"),
    [
        (lambda x: x[:2], r"gave shape \(2, \d+\), where \(\d+,\) is needed"),
        (lambda x: 1.0, r"gave shape \(\)"),
        (lambda x: np.sqrt(x[0] + x[1] - 0.1), r"is NaN or infinite at x = \(0, 0\)"),
        (lambda x: 1j * x[0], "gave values of type complex128"),
        (lambda x: x.size(), "raised TypeError"),
    ],
)
@pytest.mark.both_layouts
def test_a_bad_function_is_named(values, words):
    def heat_source(x):
        return values(x)

    with pytest.raises(ValueError, match=f"heat_source of a formula {words}"):
        goasc.formula(space(unit_box(2)), heat_source)


@pytest.mark.parallel
def test_a_fault_between_the_nodes_is_named():
    def porosity(x):
        return np.where(np.hypot(x[0] - 0.15, x[1] - 0.15) < 0.1, np.nan, 1)

    msh = unit_box(2)
    k = goasc.formula(space(msh), porosity)
    with pytest.raises(goasc.SolveError, match="porosity of a formula is NaN"):
        solve(*resistance(msh, 1, lambda x: k))


@pytest.mark.parallel
def test_values_that_were_written_over_are_refused():
    msh = unit_box(2)
    k = goasc.formula(space(msh), lambda x: 1 + x[0])
    if msh.comm.rank == 0:
        k.x.array[:] *= 2
    with pytest.raises(ValueError, match="were changed after it was made"):
        solve(*resistance(msh, 1, lambda x: k))


def test_what_is_no_space_or_no_function_is_refused():
    msh = unit_box(2)
    with pytest.raises(TypeError, match="is a space"):
        goasc.formula(msh, wave)
    with pytest.raises(TypeError, match="UFL expression follows refinement"):
        goasc.formula(space(msh), ufl.SpatialCoordinate(msh)[0])


def test_certify_refuses_it():
    msh = unit_box(2)
    u, v, _ = symbols(msh, 2)
    load = goasc.formula(space(msh), wave) * v * dx
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, load, [goasc.Dirichlet(0.0)])
    with pytest.raises(ValueError, match="in UFL"):
        goasc.certify(solve(problem, problem.u * dx, rtol=1e-2))


def test_a_checkpoint_knows_the_function(shared_path):
    def run(slope):
        msh = unit_box(1)
        k = goasc.formula(space(msh), lambda x: 1 + slope * x[0])
        return solve(*resistance(msh, 2, lambda x: k), checkpoint=shared_path / "run.goasc")

    assert_covers(run(1.0), np.log(2))
    assert_covers(run(1.0), np.log(2))
    with pytest.raises(ValueError, match="another problem"):
        run(1.001)
