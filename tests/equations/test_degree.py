"""The run's choice of degree, and the fields that the user gets."""

import shutil
import warnings

import cases
import numpy as np
import pytest
import reliability
import stabilised
import ufl
from data import make_format_1, make_format_5
from dolfinx import fem, mesh
from scipy import stats
from small_problems import (
    SAG,
    TORSION_MEAN,
    WORLD,
    assembled,
    assert_covers,
    cell_count,
    nodal_values,
    sagging,
    solve,
    torsion,
)
from ufl import dS, ds, dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.model.degrees import depends_on_degree
from dolfinx_goasc.model.model import Model


def wave(degree=1, cells=8, measure=dx):
    """u = sin πx sin πy / k, for k uniform on (1, 2)."""
    msh = mesh.create_unit_square(WORLD, cells, cells)
    u, v, x = cases.symbols(msh, degree)
    k = goasc.RandomVariable(msh, stats.uniform(1, 1))
    load = 2 * np.pi**2 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    a = k * inner(grad(u), grad(v)) * measure
    problem = goasc.Problem(a, load * v * measure, [goasc.Dirichlet(0.0)])
    return problem, problem.u * dx, 4 / np.pi**2 * np.log(2)


@pytest.fixture(scope="module")
def raised():
    problem, goal, exact = wave()
    result = solve(problem, goal, rtol=1e-5)
    assert_covers(result, exact)
    return problem, result


@pytest.mark.parallel
def test_a_smooth_problem_gets_a_higher_degree_and_few_cells(raised):
    result = raised[1]
    assert result.history[0].degree == 1 < result.degree == result.history[-1].degree
    assert cell_count(result.mesh) < 1000  # degree 1 takes over 100,000
    assert f"degree {result.degree}" in repr(result)


@pytest.mark.parallel
def test_fields_come_in_the_users_element_or_whole(raised, shared_path):
    problem, result = raised
    result.save(shared_path / "run")
    for own in (result, goasc.load(shared_path / "run", WORLD)):
        for degree, expected in ((None, 1), (own.degree, result.degree)):
            solution = own.solution
            fields = solution([1.5], degree), solution.mean(degree), solution.variance(degree)
            for f, size, power in zip(
                fields, (1 / 1.5, np.log(2), 0.5 - np.log(2) ** 2), (1, 1, 2), strict=True
            ):
                assert f.ufl_element().degree == expected and f.function_space.mesh is own.mesh
                x, values = nodal_values(f)
                shape = np.sin(np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1])
                assert values[:, 0] == pytest.approx(size * shape**power, abs=1e-3)
        assert own.solution.mean().ufl_element() == problem.u.ufl_element()
        assert assembled(own.solution.mean(own.degree) * dx) == pytest.approx(own.value, rel=1e-4)


@pytest.mark.parallel
def test_paraview_gets_the_users_cells_or_the_runs(raised, shared_path):
    result = raised[1]
    for degree in (None, result.degree):
        goasc.write_fields(result, shared_path / "fields.vtu", degree)
        WORLD.barrier()
        nodes = result.solution.mean(degree).function_space.dofmap.index_map.size_global
        assert f'NumberOfPoints="{nodes}"' in (shared_path / "fields.vtu").read_text()
        WORLD.barrier()


@pytest.mark.parametrize(("own", "degree"), [(1, 1), (1, 3), (3, 2)])
def test_a_number_is_the_degree_of_the_whole_run(own, degree):
    problem, goal, exact = wave(own, 4)
    result = solve(problem, goal, rtol=3e-3, degree=degree)
    assert_covers(result, exact)
    assert {record.degree for record in result.history} == {degree} == {result.degree}
    assert result.solution.mean().ufl_element().degree == own


@pytest.mark.parametrize("assembly", ["auto", "dolfinx"])
def test_the_users_rule_rises_with_the_degree(assembly):
    """As it stands, this rule would leave the operator of degree 3 singular."""
    problem, goal, exact = wave(measure=dx(degree=1))
    assert_covers(solve(problem, goal, rtol=1e-3, degree=3, assembly=assembly), exact)


def forms(msh, u, v):
    h, n, stiffness = ufl.CellDiameter(msh), ufl.FacetNormal(msh), inner(grad(u), grad(v))
    tilted = ufl.exp(ufl.SpatialCoordinate(msh)[0])
    return {
        "plain": (stiffness * dx + u * v * ds, False),
        "a generous rule": (tilted * stiffness * dx(degree=4), False),
        "no graph": (ufl.bessel_I(0, tilted) * stiffness * dx, False),
        "streamline diffusion": ((stiffness + h * u.dx(0) * v.dx(0)) * dx, False),
        "a penalty alone": (stiffness * dx + u * v / h * ds, False),
        "a Jacobian": (abs(ufl.JacobianDeterminant(msh)) * stiffness * dx, True),
        "Nitsche": (stiffness * dx + (80 * u * v - inner(grad(u), n) * v) * ds, True),
        "interior penalty": (
            stiffness * dx + ufl.jump(grad(u), n) * ufl.jump(grad(v), n) * dS,
            True,
        ),
        "least squares": ((stiffness + 0.01 * ufl.div(grad(u)) * ufl.div(grad(v))) * dx, True),
        "reduced integration": (stiffness * dx + u * v * dx(degree=1), False),
        "a lumped mass": (stiffness * dx + u * v * dx(scheme="vertex", degree=1), True),
    }


def test_which_forms_depend_on_their_degree():
    msh = mesh.create_unit_square(WORLD, 2, 2)
    u, v, _ = cases.symbols(msh, 1)
    for name, (a, expected) in forms(msh, u, v).items():
        problem = goasc.Problem(a, v * dx)
        assert depends_on_degree(Model(problem, problem.u * dx)) == expected, name


def test_a_form_with_nitsches_terms_keeps_its_degree():
    msh = mesh.create_unit_square(WORLD, 8, 8)
    u, v, _ = cases.symbols(msh, 1)
    h, n = ufl.CellDiameter(msh), ufl.FacetNormal(msh)
    weak = 20 / h * u * v - inner(grad(u), n) * v - inner(grad(v), n) * u
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx + weak * ds, v * dx)
    result = solve(problem, problem.u * dx, rtol=3e-4)
    assert_covers(result, cases.SQUARE_TORSION)
    assert result.degree == 1 and cell_count(result.mesh) > 1000


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [1, 6, 11, 36, 37, 141], ids=lambda k: stabilised.KINDS[k % 8])
@pytest.mark.both_layouts
def test_the_error_of_a_stabilisation_or_a_reduced_rule_is_covered(seed):
    problem, goal, exact, rtol, *_ = stabilised.tuned_problem(seed, WORLD)
    assert_covers(solve(problem, goal, rtol=rtol, max_dofs=3e5), exact)


def test_the_error_of_artificial_diffusion_is_refined_where_it_lies():
    """Shared by hat functions it does not fall, and by the solution's change it falls slowly."""
    msh = mesh.create_unit_square(WORLD, 9, 9)
    u, v, x = cases.symbols(msh, 2)
    along = (ufl.CellDiameter(msh) / 2 * u.dx(0) * v.dx(0) + u.dx(0) * v) * dx
    a = 0.04 * inner(grad(u), grad(v)) * dx + along
    problem = goasc.Problem(a, ufl.sin(ufl.pi * x[1]) * v * dx, [goasc.Dirichlet(0.0)])
    result = solve(problem, problem.u * dx, rtol=1.5e-2, max_dofs=2e4)
    assert_covers(result, 2 / np.pi * stabilised.layer_integral(0.04, 1, 0.04 * np.pi**2))
    assert result.degree > 2


@pytest.mark.parallel
def test_a_first_mesh_that_is_fine_enough_is_not_refined():
    problem, goal, exact = wave(2, 16)
    result = solve(problem, goal, rtol=1e-3)
    assert_covers(result, exact)
    assert result.mesh is problem.u.function_space.mesh and result.degree == 2


@pytest.mark.parametrize("power", [0.1, 0.25])
def test_two_degrees_do_not_vouch_for_a_strong_singularity(power):
    """The energy of u = x^(1/2 + power) converges as a low power of the degree."""
    msh, a = mesh.create_unit_interval(WORLD, 40), 0.5 + power
    u, v, x = cases.symbols(msh, 2)
    load = a * x[0] ** (a - 1) * v.dx(0) * dx
    problem = goasc.Problem(
        u.dx(0) * v.dx(0) * dx, load, [goasc.Dirichlet(0.0, cases.side(msh, 0, 0))]
    )
    result = solve(problem, problem.u.dx(0) ** 2 * dx, rtol=0.2)
    assert_covers(result, a**2 / (2 * a - 1))
    assert cell_count(result.mesh) > 40


@pytest.mark.parallel
@pytest.mark.spread
def test_a_checkpoint_goes_on_at_its_degree_or_at_the_one_given(shared_path):
    first = solve(*wave()[:2], rtol=1e-4, checkpoint=shared_path / "run")
    again = solve(*wave()[:2], rtol=1e-4, checkpoint=shared_path / "run")
    assert again.degree == first.degree > 1 and again.history == first.history
    problem, goal, exact = wave()
    higher = solve(problem, goal, rtol=1e-6, checkpoint=shared_path / "run", degree=4)
    assert_covers(higher, exact)
    assert higher.degree == 4 and higher.history[: len(first.history)] == first.history


def test_a_tail_that_resumes_at_another_degree_solves_its_points_anew(tmp_path):
    """Degree 2 is exact, and degree 1 is 11% low on the first mesh."""
    for degree, iterations in ((1, 1), (2, 50)):
        problem, sag = sagging()
        options = {"degree": degree, "max_iterations": iterations, "checkpoint": tmp_path / "run"}
        with warnings.catch_warnings(action="ignore"):
            result = solve(problem, goasc.quantile(sag, 0.9), rtol=3e-3, **options)
    assert_covers(result, SAG.ppf(0.9))
    assert result.surrogate([1.2, 0.9]) == pytest.approx(0.9 / 1.2 / 12, rel=5e-3)


def test_a_released_file_has_the_users_degree():
    old = goasc.load(make_format_1.path("default"), WORLD)
    own = make_format_1.problem_and_goal(WORLD)[0].u.ufl_element()
    assert {old.degree, *(record.degree for record in old.history)} == {own.degree}
    assert old.solution.mean().ufl_element() == own


def test_a_file_of_version_5_loads_and_resumes(tmp_path):
    path = shutil.copy(make_format_5.PATH, tmp_path)
    old = goasc.load(path, WORLD)
    assert_covers(old, make_format_5.EXACT)
    assert old.degree > 1 == old.solution.mean().ufl_element().degree
    new = solve(*make_format_5.problem_and_goal(WORLD), atol=old.error / 2, checkpoint=path)
    assert_covers(new, make_format_5.EXACT)
    assert new.history[: len(old.history)] == old.history and new.degree >= old.degree


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("degree", "error"),
    [
        (0, ValueError),
        (11, ValueError),
        ("2", ValueError),
        (2.0, TypeError),
        (True, TypeError),
        (None, TypeError),
    ],
)
@pytest.mark.both_layouts
def test_a_bad_degree_is_refused(degree, error):
    with pytest.raises(error, match="degree must"):
        solve(*torsion(), degree=degree)


def test_bprs_keeps_the_users_degree():
    result = solve(*torsion(degree=1), method=goasc.BPRS(), rtol=0.1, degree=1)
    assert result.degree == 1 and result.value == pytest.approx(TORSION_MEAN, rel=0.1)
    with pytest.raises(ValueError, match="BPRS keeps the degree"):
        solve(*torsion(degree=1), method=goasc.BPRS(), degree=2)


def test_a_field_of_a_degree_that_was_not_computed_is_refused(raised):
    solution = raised[1].solution
    with pytest.raises(ValueError, match="degree must lie between 1 and"):
        solution.mean(raised[1].degree + 1)
    with pytest.raises(TypeError, match="must be an integer"):
        solution.variance("auto")
    assert isinstance(solution.mean(2), fem.Function)


def test_goals_that_only_need_a_calibration_get_it_before_another_raises_the_degree():
    """Otherwise each would be sampled again at a degree that it does not need."""
    problem, q, limit = reliability.plate(WORLD)
    goals = {"mean": q, "risk": goasc.probability(q > limit)}
    alone = solve(problem, goals["risk"], rtol=3e-2)
    together = solve(problem, goals, rtol={"mean": 1e-4, "risk": 3e-2})
    assert_covers(together["risk"], 1e-2)
    assert together["risk"].degree == alone.degree
