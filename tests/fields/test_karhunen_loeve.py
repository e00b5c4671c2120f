from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy import optimize, special, stats

from dolfinx_goasc.compatibility import geometry_dofmap
from dolfinx_goasc.fields.covariance import Covariance
from dolfinx_goasc.fields.karhunen_loeve import karhunen_loeve
from dolfinx_goasc.model.conditions import Dirichlet
from dolfinx_goasc.model.model import Model
from dolfinx_goasc.model.problem import Problem

WORLD = MPI.COMM_WORLD


def exponential_eigenvalues(length, count, width=1.0):
    """Of exp(-|x - y| / length) on an interval: 2c / (w² + c²), with w·width + 2 atan(w/c) = kπ."""
    c = 1 / length

    def phase(w, k):
        return w * width + 2 * np.arctan(w / c) - k * np.pi

    w = [optimize.brentq(phase, 0, k * np.pi / width, args=(k,)) for k in range(1, count + 1)]
    return 2 * c / (np.square(w) + c * c)


def largest_products(count, *factors):
    return np.sort(np.prod(np.meshgrid(*factors), axis=0), axis=None)[::-1][:count]


def nodal(field):
    """The nodes and the modes' values there, from all ranks, in an order set by position."""
    space = field.modes.function_space
    owned = space.dofmap.index_map.size_local
    own = space.tabulate_dof_coordinates(), field.modes.x.array.reshape(-1, space.dofmap.bs)
    x, values = (np.vstack(space.mesh.comm.allgather(part[:owned])) for part in own)
    order = np.lexsort(x.round(9).T)
    return x[order], values[order]


@pytest.fixture(scope="module")
def interval():
    return mesh.create_unit_interval(WORLD, 16)


@pytest.mark.parallel
@pytest.mark.parametrize("length", [0.1, 2.0])
@pytest.mark.both_layouts
def test_exponential_eigenvalues_on_an_interval(length):
    msh = mesh.create_interval(WORLD, 20, [1.0, 4.0])
    field = karhunen_loeve(msh, "exponential", correlation_length=length, std=2.0, terms=20)
    exact = 4 * exponential_eigenvalues(length, 20, width=3.0)
    np.testing.assert_allclose(field.eigenvalues, exact, rtol=5e-4)
    assert field.variance_left_out == pytest.approx(1 - exact.sum() / 12, abs=1e-4)


@pytest.mark.parametrize(("n", "lengths"), [(4, (1.0, 1.0)), (48, (0.5, 2.0))])
def test_exponential_eigenvalues_on_a_square(n, lengths):
    msh = mesh.create_unit_square(WORLD, n, n)
    field = karhunen_loeve(msh, "separable-exponential", correlation_length=lengths, terms=12)
    exact = largest_products(12, *(exponential_eigenvalues(length, 12) for length in lengths))
    np.testing.assert_allclose(field.eigenvalues, exact, rtol=5e-4)


@pytest.mark.slow
def test_gaussian_eigenvalues_on_a_cube_are_products():
    t, w = special.roots_sh_legendre(30)
    kernel = np.exp(-((t[:, None] - t) ** 2) / (2 * 0.6**2)) * np.sqrt(np.outer(w, w))
    line = np.linalg.eigvalsh(kernel)
    msh = mesh.create_unit_cube(WORLD, 3, 3, 3)
    field = karhunen_loeve(msh, "gaussian", correlation_length=0.6, terms=7)
    np.testing.assert_allclose(field.eigenvalues, largest_products(7, line, line, line), rtol=5e-4)


@pytest.mark.parallel
def test_brownian_motion_has_sine_modes(interval):
    field = karhunen_loeve(interval, lambda x, y: np.minimum(x[0], y[0]), std=3.0, terms=5)
    w = np.pi * (np.arange(5) + 0.5)
    x, values = nodal(field)
    np.testing.assert_allclose(field.eigenvalues, 9 / w**2, rtol=1e-4)
    np.testing.assert_allclose(values, 3 * np.sqrt(2) * np.sin(x[:, :1] * w) / w, atol=1e-4)


def test_modes_reproduce_the_covariance_on_a_domain_with_a_hole():
    square = mesh.create_unit_square(WORLD, 6, 6)
    ring = mesh.locate_entities(square, 2, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.3)
    msh = mesh.create_submesh(square, 2, ring)[0]
    field = karhunen_loeve(msh, "gaussian", correlation_length=(0.5, 1.0), std=2.0, terms=30)
    x, values = nodal(field)
    d = (x[:, None, :2] - x[:, :2]) / (0.5, 1.0)
    np.testing.assert_allclose(values @ values.T, 4 * np.exp(-(d**2).sum(axis=2) / 2), atol=1e-4)
    area = msh.topology.index_map(2).size_global / 72
    assert field.eigenvalues.sum() == pytest.approx(4 * area, rel=1e-5)


def test_modes_are_orthogonal_on_a_coarse_mesh():
    msh = mesh.create_unit_square(WORLD, 3, 3)
    field = karhunen_loeve(msh, "matern", correlation_length=0.4, terms=8)
    space = field.modes.function_space
    points, w = basix.make_quadrature(basix.CellType.triangle, 12)
    table = space.element.basix_element.tabulate(0, points)[0, :, :, 0]
    dofs = space.dofmap.list[: msh.topology.index_map(2).size_local]
    phi = table @ field.modes.x.array.reshape(-1, 8)[dofs] / np.sqrt(field.eigenvalues)
    gram = WORLD.allreduce(np.einsum("q,cqi,cqj->ij", w / 9, phi, phi))
    np.testing.assert_allclose(gram, np.eye(8), atol=1e-2)


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 1.5, 2.5, 3.7, 30])
def test_matern_is_the_bessel_formula(nu):
    r = np.geomspace(1e-5, 30, 200)
    z = np.sqrt(2 * nu) * r / 0.7
    values = Covariance("matern", 1, 0.7, nu)(np.zeros((1, 1)), np.append(0, r)[:, None])[0]
    exact = 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)
    np.testing.assert_allclose(values, np.append(1, exact), atol=1e-10)


def test_the_two_exponentials_differ_in_their_norm():
    x, y = np.zeros((1, 2)), np.array([[6.0, -2.0]])
    for kind, distance in [("exponential", 5), ("separable-exponential", 7)]:
        assert Covariance(kind, 2, (2, 0.5), None)(x, y).item() == pytest.approx(np.exp(-distance))


@pytest.mark.parametrize(("length", "share"), [(1.0, 0.5), (0.3, 0.95), (0.2, 0.985)])
def test_a_share_keeps_the_fewest_terms(interval, length, share):
    field = karhunen_loeve(interval, "exponential", correlation_length=length, variance_share=share)
    held = np.cumsum(exponential_eigenvalues(length, 200))
    assert len(field.eigenvalues) == 1 + np.sum(held < share)
    assert field.variance_left_out <= 1 - share


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("n", "ghosts"),
    [
        (5, mesh.GhostMode.shared_facet),
        pytest.param(1, mesh.GhostMode.none, marks=pytest.mark.three_ranks),
    ],
)
@pytest.mark.both_layouts
@pytest.mark.slow
def test_modes_do_not_depend_on_numbering_or_distribution(n, ghosts):
    # Two terms cut through the square's first double eigenvalue. Two cells leave a rank empty.
    options = {"correlation_length": 1.0, "terms": 2}
    shared = mesh.create_unit_square(WORLD, n, n, ghost_mode=ghosts)
    whole, rng = mesh.create_unit_square(MPI.COMM_SELF, n, n), np.random.default_rng(WORLD.rank)
    cells = rng.permuted(rng.permutation(geometry_dofmap(whole)), axis=1).astype(np.int64)
    element = ufl.Mesh(whole.ufl_domain().ufl_coordinate_element())
    own = mesh.create_mesh(MPI.COMM_SELF, cells, element, whole.geometry.x[:, :2])
    first, second = (karhunen_loeve(msh, "matern", **options) for msh in (shared, own))
    np.testing.assert_array_equal(first.eigenvalues, second.eigenvalues)
    np.testing.assert_allclose(nodal(first)[1], nodal(second)[1], atol=1e-12)


@pytest.mark.parametrize(
    "law", [stats.uniform(2, 5), stats.Normal(mu=1, sigma=3), stats.gamma(2), stats.poisson(1)]
)
def test_any_law_is_standardised(interval, law):
    field = karhunen_loeve(
        interval, "gaussian", correlation_length=1, mean=7, terms=2, distribution=law
    )
    spread = law.std() if hasattr(law, "std") else law.standard_deviation()
    y = law.mean() + spread * np.array([1.0, -2.0])
    swap = {field.variable: ufl.as_vector(y.tolist()), field.modes: ufl.as_vector([0.3, 0.5])}
    assert ufl.replace(field, swap)((0.0,)) == pytest.approx(7 + 0.3 - 2 * 0.5)


@pytest.mark.parallel
def test_the_field_runs_in_a_plain_linear_problem(interval):
    field = karhunen_loeve(interval, "gaussian", correlation_length=0.5, mean=1.0, terms=3)
    field.variable.value[:] = y = [0.5, -1.0, 2.0]
    V = fem.functionspace(interval, ("Lagrange", field.modes.ufl_element().degree))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    # The minimiser of this weighted H1 distance is the field itself.
    energy = ufl.exp(field) * ((w - field) ** 2 + ufl.grad(w - field) ** 2) * ufl.dx
    slope = ufl.derivative(energy, w, v)
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    problem = LinearProblem(
        ufl.derivative(slope, w, u), -slope, petsc_options=options, petsc_options_prefix="field_"
    )
    expected = 1 + field.modes.x.array.reshape(-1, 3) @ y
    np.testing.assert_allclose(problem.solve().x.array, expected, atol=1e-10)


def test_many_modes_take_the_fast_path():
    msh = mesh.create_unit_interval(WORLD, 200)
    field = karhunen_loeve(msh, "exponential", correlation_length=0.5, terms=120, name="k")
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for k, affine in [(ufl.exp(field), False), (9 + field, True)]:
        a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        problem = Problem(a, field.dx(0) * v * ufl.dx, [Dirichlet(field)])
        model = Model(problem, k * problem.u**2 * ufl.dx)
        assert all(part.terms is not None for part in model.integrals + model.goal.derivatives[0])
        assert model.parameters.names == [f"k[{i}]" for i in range(120)]
        assert model.functions == [field.modes]
        assert model.is_affine == affine


def test_unresolved_modes_give_a_warning(interval):
    with pytest.warns(UserWarning, match="finer mesh"):
        karhunen_loeve(interval, "exponential", correlation_length=0.05, terms=30, degree=1)


OWN = {"correlation_length": None}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"covariance": "spherical"}, ValueError, "Unknown covariance"),
        ({"covariance": 1.0}, TypeError, "or a function"),
        ({"correlation_length": None}, TypeError, "correlation_length"),
        ({"correlation_length": -1}, ValueError, "positive"),
        ({"correlation_length": (1, 2)}, ValueError, "axes"),
        ({"std": np.nan}, ValueError, "std"),
        ({"mean": "1"}, TypeError, "mean"),
        ({"mean": ufl.as_vector([1, 2])}, ValueError, "scalar"),
        ({"terms": None}, ValueError, "either"),
        ({"variance_share": 0.9}, ValueError, "either"),
        ({"terms": None, "variance_share": 95}, ValueError, "below 1"),
        ({"terms": 0}, ValueError, "between"),
        ({"terms": 2.5}, TypeError, "integer"),
        ({"terms": 40}, ValueError, "round-off"),
        ({"degree": 0}, ValueError, "degree"),
        ({"smoothness": 2}, ValueError, "matern"),
        ({"covariance": "matern", "smoothness": 0}, ValueError, "positive"),
        ({"distribution": stats.cauchy()}, ValueError, "finite variance"),
        ({"distribution": stats.zipf(2.5)}, ValueError, "finite variance"),
        ({"covariance": lambda x, y: x[0] * y[0]}, ValueError, "its own"),
        (OWN | {"covariance": lambda x, y: x[1] * y[1]}, ValueError, "IndexError"),
        (OWN | {"covariance": lambda x, y: np.linalg.norm(x - y)}, ValueError, "shape"),
        (OWN | {"covariance": lambda x, y: x[0] * y[0] * np.nan}, ValueError, "finite"),
        (OWN | {"covariance": lambda x, y: np.exp(x[0] - y[0])}, ValueError, "symmetric"),
        (OWN | {"covariance": lambda x, y: abs(x[0] - y[0]) < 0.3}, ValueError, "semi-definite"),
    ],
)
@pytest.mark.both_layouts
def test_bad_input_is_refused_on_every_rank(interval, change, error, words):
    with pytest.raises(error, match=words):
        karhunen_loeve(
            interval, **{"covariance": "gaussian", "correlation_length": 1, "terms": 3} | change
        )
