"""The published algorithm against an independent program's figures and the paper's."""

import itertools

from mpi4py import MPI

import cases
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy import stats
from workbench import primal_and_dual

import dolfinx_goasc as goasc
from dolfinx_goasc.published.correction import Interpolants
from dolfinx_goasc.sparse_grid import Axis, SparseGrid, multi_index

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("ignore:The run did not converge")

CHECK_VALUES = {
    "mu": (0.1240976, 0.1428433),
    "tau": (0.06677491, 0.01514325),
    "eta": (0.1154614, 0.1197270),
    "sigma": (0.06635253, 0.01487329),
    "mu_bar": (0.1052802, 0.1611946),
    "tau_bar": (0.1058882, 0.0267833),
    "eta_bar": (0.0980678, 0.1456053),
    "sigma_bar": (0.1048164, 0.0268026),
    "uncorrected": (0.11233254, 0.11469534),
}


def run(case, comm=WORLD, atol=1e-4, max_iterations=99, **options):
    problem, goal, exact = case(comm, 1)
    limits = {"atol": atol, "max_iterations": max_iterations, "progress": False}
    return goasc.solve(problem, goal, method=goasc.BPRS(**options), comm=WORLD, **limits), exact


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF], ids=["spread", "grouped"])
@pytest.mark.both_layouts
def test_setup_1_matches_the_check_values(comm):
    result, _ = run(cases.setup1, comm, max_iterations=3)
    first, second, third = result.history
    for name, values in CHECK_VALUES.items():
        assert (first.parts[name], second.parts[name]) == pytest.approx(values, rel=1e-5), name
    assert (first.value, second.value) == pytest.approx((0.11233254, 0.11460649), rel=1e-6)
    assert first.error == pytest.approx((0.1240976 + 0.06677491) * (0.1154614 + 0.06635253), 1e-5)
    # Step 0 adds the second level of the first variable, and step 1 refines the mesh.
    assert (first.dofs, second.dofs, third.points) == (65, 195, 3)
    assert third.dofs > 195
    assert sorted(result.points.tolist()) == [[-1, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0]]


@pytest.mark.parametrize(
    ("case", "first_dofs", "effectivity", "atol"),
    [
        (cases.setup1, 65, 3.3, 3e-4),
        (cases.setup2, 85, 2.4, 1e-4),
        (cases.setup3, 81, 100.2, 2e-4),
        (cases.setup4, 65, 16.2, 2e-4),
    ],
)
@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.both_layouts
def test_the_setups_reach_their_known_values(case, first_dofs, effectivity, atol):
    """Setup 1's effectivity is that of the independent program; the others are the paper's.

    The estimate exceeds the error by that factor, so most runs can stop above 1e-4.
    """
    result, exact = run(case, atol=atol)
    assert result.converged
    assert abs(result.value - exact) < 1e-4
    assert result.history[0].dofs == first_dofs
    ratios = [record.error / abs(record.value - exact) for record in result.history]
    assert effectivity / 1.5 < np.mean(ratios) < effectivity * 1.5


@pytest.fixture(scope="module")
def paper():
    """Setup 1 with the paper's own options."""
    return run(cases.setup1, atol=3e-3)[0]


@pytest.mark.parametrize(
    "options",
    [
        {"nodes": "leja"},
        {"marking": "pointwise"},
        {"join": "union"},
        {"join": "enlarged"},
        {"join": "primal"},
        {"theta_mesh": 0.6, "theta_grid": 0.6},
    ],
    ids=str,
)
def test_each_variant_converges_by_a_path_of_its_own(options, paper):
    result, exact = run(cases.setup1, atol=3e-3, **options)
    assert result.converged
    assert abs(result.value - exact) < 3e-3
    assert [r.dofs for r in result.history] != [r.dofs for r in paper.history]


@pytest.mark.parametrize(
    ("choice", "size"), [("squares", np.hypot), ("maximum", max), ("product", np.multiply)]
)
def test_the_mesh_is_refined_when_its_indicators_are_the_larger(choice, size):
    history = run(cases.setup3, max_iterations=9, choice=choice)[0].history
    for before, after in itertools.pairwise(history):
        mu, eta, tau, sigma = (
            before.parts[f"{name}_bar"] for name in ("mu", "eta", "tau", "sigma")
        )
        assert (after.points == before.points) == (size(mu, eta) >= size(tau, sigma))
    assert 1 < history[-1].points < history[-1].dofs / 81


def test_a_problem_without_random_variables():
    msh = mesh.create_unit_square(WORLD, 4, 4)
    u, v, _ = cases.symbols(msh, 1)
    problem = cases.diffusion(1, u, v, v * ufl.dx)
    result = goasc.solve(
        problem, problem.u * ufl.dx, rtol=0.02, method=goasc.BPRS(), progress=False
    )
    assert result.converged
    assert result.history[-1].parts["tau"] == 0
    assert cases.SQUARE_TORSION - result.value == pytest.approx(result.error, rel=0.5)


def test_a_dual_that_is_not_random_does_not_steer_the_grid():
    msh = mesh.create_unit_square(WORLD, 8, 8)
    u, v, x = cases.symbols(msh, 1)
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=4)
    load = (
        (x[0] * ufl.exp(y[0]) + x[1] * ufl.exp(y[1]) + ufl.exp(y[2]) + ufl.exp(y[3])) * v * ufl.dx
    )
    problem = cases.diffusion(1, u, v, load)
    result = goasc.solve(
        problem, problem.u * ufl.dx, rtol=1e-2, method=goasc.BPRS(), progress=False
    )
    assert result.converged
    assert abs(result.value - 3 * np.sinh(1) * cases.SQUARE_TORSION) < result.error
    assert len(result.points) <= 17


def test_joined_sets_are_nested_in_size():
    sizes = [
        run(cases.setup1, max_iterations=3, join=join)[0].history[-1].dofs
        for join in ("smaller", "enlarged", "union")
    ]
    assert sizes[0] < sizes[1] <= sizes[2]


@pytest.mark.parallel
def test_estimating_less_often_changes_nothing_else():
    always, _ = run(cases.setup4, max_iterations=7)
    seldom, _ = run(cases.setup4, MPI.COMM_SELF, max_iterations=7, estimate_every=3)
    for step, (a, b) in enumerate(zip(always.history, seldom.history, strict=True)):
        assert (b.dofs, b.value) == (a.dofs, pytest.approx(a.value, rel=1e-9))
        assert b.error == (np.inf if step % 3 else pytest.approx(a.error, rel=1e-8))


def test_a_nonlinear_goal_has_its_own_stopping_rule():
    record = run(cases.setup3, max_iterations=1)[0].history[0]
    primal, dual = (record.parts[a] + record.parts[b] for a, b in (("mu", "tau"), ("eta", "sigma")))
    assert record.error == pytest.approx(primal * (primal + dual))


def test_the_gauss_rule_integrates_the_correction_better():
    """With k = exp(y), u is exp(-y) times a fixed field, so the corrected value is known."""
    msh = mesh.create_unit_square(WORLD, 4, 4)
    u, v, _ = cases.symbols(msh, 1)
    problem = cases.diffusion(ufl.exp(goasc.RandomVariable(msh, cases.UNIFORM)), u, v, v * ufl.dx)
    errors = []
    for rule in ("nested", "gauss"):
        method = goasc.BPRS(quadrature=rule)
        (record,) = goasc.solve(
            problem, problem.u * ufl.dx, method=method, max_iterations=1, progress=False
        ).history
        errors.append(abs(record.value / record.parts["uncorrected"] - (2 - np.sinh(1))))
    assert errors == pytest.approx([5.83e-3, 3.27e-5], rel=0.01)  # Simpson's error, and Gauss's


@pytest.fixture
def interpolants():
    """Of a problem that is affine in two skewed variables, with a quadratic goal."""
    msh = mesh.create_unit_square(WORLD, 4, 4)
    u, v, x = cases.symbols(msh, 1)
    laws = stats.beta(2, 5), stats.triang(0.2, 1, 2)
    a, b = (goasc.RandomVariable(msh, law) for law in laws)
    problem = cases.diffusion(b + 3 * a * x[0], u, v, (1 + a + b * x[1]) * v * ufl.dx)
    levels = (0, 0), (1, 0), (0, 1), (1, 1), (2, 0)
    grid = SparseGrid([Axis(law, "clenshaw-curtis") for law in laws], map(multi_index, levels))
    with primal_and_dual(
        problem, (problem.u + problem.u * problem.u.dx(0) * x[0]) * ufl.dx
    ) as samples:
        samples.solve(grid)
        yield Interpolants(grid, samples)


@pytest.mark.parallel
@pytest.mark.spread
def test_the_correction_vanishes_on_the_collocation_grid(interpolants):
    grid = interpolants.grid
    assert abs(interpolants.correction(grid.points, grid.weights)) < 1e-16
    assert abs(interpolants.affine_correction()) > 1e-6


def test_the_exact_expectations_agree_with_a_tensor_gauss_rule(interpolants):
    rule = interpolants.grid.on(multi_index(levels) for levels in np.ndindex(4, 3)).gauss_rule()
    assert interpolants.affine_correction() == pytest.approx(interpolants.correction(*rule), 1e-9)
    assert interpolants.polynomial_goal(True) == pytest.approx(interpolants.goal(*rule), 1e-12)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.both_layouts
def test_intervals_and_tetrahedra(dim):
    msh = mesh.create_unit_interval(WORLD, 4) if dim == 1 else mesh.create_unit_cube(WORLD, 2, 2, 2)
    u, v, _ = cases.symbols(msh, 1)
    k = goasc.RandomVariable(msh, stats.uniform(1, 1))
    ends = [goasc.Dirichlet(0.0, cases.side(msh, 0, position)) for position in (0, 1)]
    problem = goasc.Problem(k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, ends)
    result = goasc.solve(
        problem, problem.u * ufl.dx, atol=3e-3, method=goasc.BPRS(), progress=False
    )
    assert result.converged
    assert abs(result.value - np.log(2) / 12) < 3e-3 < abs(result.history[0].value - np.log(2) / 12)
