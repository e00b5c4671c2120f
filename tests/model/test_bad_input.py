"""Input that can be seen to be wrong is refused on every rank, with what to do about it."""

from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from cases import SQUARE_TORSION, cell_measure, diffusion, facet_measure, side, symbols
from dolfinx import fem, mesh
from scipy import stats
from small_problems import TORSION_MEAN, WORLD, assert_covers, one_cell_partitioner, solve, torsion
from ufl import dS, ds, dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc import Dirichlet, Problem, integral, point_value

pytestmark = pytest.mark.parallel
REFUSED = ValueError, TypeError


@pytest.fixture(scope="module")
def s():
    """The symbols of a valid problem, and a second mesh."""
    msh, other = (mesh.create_unit_square(WORLD, 3, 3) for _ in range(2))
    u, v, x = symbols(msh, 2)
    problem = diffusion(goasc.RandomVariable(msh, stats.uniform(1, 1)), u, v, v * dx)
    V, w, h = u.ufl_function_space(), problem.u, ufl.CellDiameter(msh)
    return SimpleNamespace(**locals(), a=problem.a, L=problem.L)


def laplace(space):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return Problem(inner(grad(u), grad(v)) * dx, 0)


def on_rank_0(cells, x, element):
    mine = slice(None if WORLD.rank == 0 else 0)
    partitioner = one_cell_partitioner if len(cells) == 1 else None
    cells, x = np.array(cells)[mine], np.array(x)[mine]
    return mesh.create_mesh(WORLD, cells, ufl.Mesh(element), x, partitioner)


def folded():
    x = [[0, 0], [1, 0], [0, 1], [0.1, 0.1], [0, 0.5], [0.5, 0]]
    return on_rank_0([range(6)], x, basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (folded, "folds over"),
        (lambda: mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType.prism), "prism cells"),
        (lambda: mesh.create_unit_square(WORLD, 3, 3, dtype=np.float32), "double-precision"),
    ],
)
@pytest.mark.both_layouts
def test_meshes(build, message):
    with pytest.raises(ValueError, match=message):
        problem = laplace(fem.functionspace(build(), ("Lagrange", 1)))
        solve(problem, problem.u * dx)


@pytest.mark.parametrize(
    "element",
    [
        ("Regge", 1),
        ("iso", 1),
        basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True),
    ],
)
@pytest.mark.both_layouts
def test_spaces(s, element):
    with pytest.raises(ValueError, match="must be polynomials in each cell"):
        problem = laplace(fem.functionspace(s.msh, element))
        solve(problem, inner(problem.u, problem.u) * dx)


@pytest.mark.spread
def test_a_complex_scalar_type(s, monkeypatch):
    monkeypatch.setattr(dolfinx, "default_scalar_type", np.complex128)
    with pytest.raises(ValueError, match="real"):
        laplace(s.V)


def function(msh, element=("Lagrange", 1), value=1.0):
    f = fem.Function(fem.functionspace(msh, element))
    f.x.array[: None if WORLD.rank == WORLD.size - 1 else 0] = value
    return f


def foreign_tags(s):
    return cell_measure(s.other, lambda x: x[0] > 0).subdomain_data()


GOALS = [
    (lambda s: s.v * dx, "test or trial"),
    (lambda s: s.w * s.u * dx, "test or trial"),
    (lambda s: integral(s.w * dx) * s.v, "varies in space"),
    (lambda s: s.w, "varies in space"),
    (lambda s: integral(s.w * dx) * s.x[0], "varies in space"),
    (lambda s: ufl.as_vector([integral(s.w * dx)] * 2), "scalar"),
    (lambda s: [s.w * dx, s.w * ds], "UFL functional"),
    (lambda s: lambda u: u * dx, "UFL functional"),
    (lambda s: None, "UFL functional"),
    (lambda s: 1.0, "UFL functional"),
    (lambda s: s.x[0] * dx, "does not depend on problem.u"),
    (lambda s: fem.Function(s.V) * dx, "does not depend on problem.u"),
    (lambda s: 0 * s.w * dx(s.msh), "does not depend on problem.u"),
    (lambda s: 0 * integral(s.w * dx), "does not depend on problem.u"),
    (lambda s: integral(s.w * dx) * s.w * dx, "inside an integrand"),
    (lambda s: ufl.gt(integral(s.w * dx), 0), "conditional"),
    (lambda s: s.w * dx + function(s.other) * dx, "different meshes"),
    (lambda s: s.w * dx(s.other), "different meshes"),
    (lambda s: integral(s.w * dx) * fem.Constant(s.other, 1.0), "different meshes"),
    (lambda s: s.w * cell_measure(s.msh, lambda x: x[0] > 0.5)(7), r"dx\(7\) is empty"),
    (lambda s: s.w * cell_measure(s.msh, lambda x: x[0] > 0.5)((1, 7)), r"dx\(7\) is empty"),
    (lambda s: s.w * facet_measure(s.msh, side(s.msh, 0, 0))(2), r"ds\(2\) is empty"),
    (lambda s: s.w * dx(1), "no tags"),
    (lambda s: s.w * dx(1, subdomain_data=foreign_tags(s)), "another mesh"),
    (lambda s: s.w * ufl.dP, "dx, ds or dS"),
    (lambda s: s.w * ufl.FacetNormal(s.msh)[0] * dx, "facet normal"),
    (lambda s: s.w * s.h * ufl.FacetNormal(s.msh)[0] * dx, "cannot be compiled"),
    (lambda s: s.w.dx(0) * dS, "restricted"),
    (lambda s: s.w * function(s.msh, ("Regge", 1))[0, 0] * dx, "DG space"),
    (lambda s: s.w * function(s.msh, value=np.nan) * dx, "NaN"),
    (lambda s: s.w * fem.Constant(s.msh, np.inf) * dx, "not finite"),
    (lambda s: s.w * fem.Constant(s.msh, np.complex128(1j)) * dx, "real"),
    (lambda s: s.w * 1j * dx, "real"),
    (lambda s: s.w * ufl.Constant(s.msh) * dx, "fem.Constant"),
    (lambda s: point_value(s.w, (0.05, 0.5), 0.1), "leaves the domain"),
    (lambda s: point_value(s.w, (3.0, 0.5), 0.1), "leaves the domain"),
    (lambda s: point_value(s.w, (0.5, 0.5), 5.0), "leaves the domain"),
    (lambda s: point_value(s.w, (0.5,), 0.1), "2 finite coordinates"),
    (lambda s: point_value(s.w, (0.5, np.nan), 0.1), "2 finite coordinates"),
    (lambda s: point_value(s.w, (0.5, 0.5), 0), "positive"),
    (lambda s: point_value(s.w, (0.5, 0.5), 1e-15), "rounding"),
    (lambda s: point_value(grad(s.w), (0.5, 0.5), 0.1), "scalar"),
]


@pytest.mark.parametrize(("goal", "message"), GOALS)
@pytest.mark.both_layouts
def test_goals(s, goal, message):
    with pytest.raises(REFUSED, match=message):
        solve(s.problem, goal(s))


def test_a_view_of_the_unknown_is_not_taken_for_data(s):
    problem = laplace(fem.functionspace(s.msh, ("Lagrange", 1, (2,))))
    with pytest.raises(ValueError, match=r"Write problem.u\[i\]"):
        solve(problem, (problem.u[0] + problem.u.sub(1)) * dx)


def test_a_ball_may_not_reach_over_a_reentrant_corner():
    u = fem.Function(fem.functionspace(goasc.l_shape(WORLD), ("Lagrange", 1)))
    point_value(u, (0.1, 0.1), 0.141)
    with pytest.raises(ValueError, match="leaves the domain"):
        point_value(u, (0.1, 0.1), 0.142)


def dofs_where(space, test):
    return fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, test), space)


def linear(s):
    return fem.functionspace(s.msh, ("Lagrange", 1))


FORMS = [
    (lambda s: (s.L, s.a), "a must be"),
    (lambda s: (s.a - s.L, 0), "lhs"),
    (lambda s: (s.a, s.a), "L must be"),
    (lambda s: (s.a, s.v), "L must be"),
    (lambda s: (s.a, s.u * dx), "one test function"),
    (lambda s: (s.a, ufl.TestFunction(linear(s)) * dx), "one test function"),
    (lambda s: (s.a, symbols(s.other, 2)[1] * dx), "different meshes"),
    (lambda s: (s.a, fem.Constant(s.other, 1.0) * s.v * dx(s.msh)), "different meshes"),
    (lambda s: (s.a + s.u**2 * s.v * dx, s.L), "linear"),
    (lambda s: (s.a + s.h * s.u**2 * s.v * dx, s.L), "linear"),
    (lambda s: (s.a + ufl.avg(s.u * s.v - s.v) * dS, s.L), "linear"),
]
CONDITIONS = [
    (lambda s: Dirichlet(0.0), r"bcs=\["),
    (lambda s: [0.0], "Dirichlet or fem.dirichletbc"),
    (lambda s: [Dirichlet(0.0, side(s.msh, 0, 2))], "no facets on any rank"),
    (lambda s: [Dirichlet(0.0, [])], "no facets on any rank"),
    (lambda s: [Dirichlet(0.0, [10**6] * (WORLD.rank == 0))], "not facets"),
    (lambda s: [Dirichlet(0.0, lambda x: x[0] < 0.1)], "integer indices"),
    (lambda s: [Dirichlet(0.0, [True, False])], "integer indices"),
    (lambda s: [Dirichlet(lambda x: x[0])], "UFL expression"),
    (lambda s: [Dirichlet("0")], "UFL expression"),
    (lambda s: [Dirichlet(np.nan)], "not finite"),
    (lambda s: [Dirichlet((0.0, 1.0))], "shape"),
    (lambda s: [Dirichlet(0.0, component=1)], "no component"),
    (lambda s: [Dirichlet(s.v)], "test or a trial"),
    (lambda s: [Dirichlet(function(s.other))], "different meshes"),
    (lambda s: [Dirichlet(s.h)], "not supported"),
    (lambda s: [dofs_where(s.V, lambda x: x[0] > 2)], "no dofs on any rank"),
    (lambda s: [dofs_where(s.V, lambda x: x[0] + x[1] < 1e-9)], r"whole facets.*Dirichlet\("),
    (lambda s: [dofs_where(linear(s), lambda x: x[0] < 1e-9)], "another space"),
]


@pytest.mark.parametrize(("cells", "degree"), [(1, 2), (3, 3)], ids=["boundary", "inner"])
@pytest.mark.both_layouts
def test_the_refusal_of_a_locator_for_a_circle_gives_a_line_that_works(cells, degree):
    """The circle's polygon is the square [-1, 1]², and the load acts inside it."""
    msh = mesh.create_unit_square(WORLD, cells, cells, diagonal=mesh.DiagonalType.crossed)
    msh.geometry.x[:, :2] = (2 * msh.geometry.x[:, :2] - 1) * cells
    u, v, _ = symbols(msh, degree)
    V, inside = u.ufl_function_space(), cell_measure(msh, lambda x: 1 + (np.abs(x).max(axis=0) > 1))

    def locator(x):
        return np.isclose(x[0] ** 2 + x[1] ** 2, 2)

    def run(dofs):
        bcs = [fem.dirichletbc(0.0, dofs, V)]
        problem = Problem(inner(grad(u), grad(v)) * dx, v * inside(1), bcs)
        return solve(problem, problem.u * dx, rtol=1e-2)

    with pytest.raises(
        ValueError, match=r"circle.*only the vertices of the mesh's polygon"
    ) as error:
        run(fem.locate_dofs_geometrical(V, locator))
    names = {"fem": fem, "dolfinx": dolfinx, "V": V, "msh": msh, "locator": locator}
    exec(str(error.value).splitlines()[-1].strip(), names)
    assert_covers(run(names["dofs"]), 16 * SQUARE_TORSION)


@pytest.mark.parametrize(("forms", "message"), FORMS)
@pytest.mark.both_layouts
def test_forms(s, forms, message):
    with pytest.raises(REFUSED, match=message):
        problem = Problem(*forms(s), bcs=[Dirichlet(0.0)])
        solve(problem, problem.u * dx)


@pytest.mark.parametrize(("bcs", "message"), CONDITIONS)
@pytest.mark.both_layouts
def test_conditions(s, bcs, message):
    with pytest.raises(REFUSED, match=message):
        problem = Problem(s.a, s.L, bcs(s))
        solve(problem, problem.u * dx)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((stats.poisson(0),), "only one value"),
        ((stats.multivariate_t([0, 0]),), "multivariate"),
        ((stats.norm([0, 1], 1),), "size="),
        ((stats.norm(0, 0),), "scale must be positive"),
        ((stats.uniform(1, -1),), "scale must be positive"),
        ((stats.Normal(mu=0, sigma=-1),), "scale must be positive"),
        ((stats.norm,), "not frozen"),
        ((stats.Normal,), "not frozen"),
        (((0, 1),), "scipy.stats"),
        ((stats.norm(), 0), "at least 1"),
        ((stats.norm(), "k"), "integer"),
        ((stats.norm(), None, 3), "string"),
    ],
)
@pytest.mark.both_layouts
def test_variables(s, arguments, message):
    with pytest.raises(REFUSED, match=message):
        goasc.RandomVariable(s.msh, *arguments)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"atol": -1}, "atol must be finite and not negative"),
        ({"rtol": np.nan}, "rtol must be finite"),
        ({"rtol": np.inf}, "rtol must be finite"),
        ({"rtol": 0}, "zero"),
        ({"atol": 0, "rtol": 0.0}, "zero"),
        ({"atol": "1e-3"}, "must be a number"),
        ({"atol": -1 if WORLD.rank == WORLD.size - 1 else 1}, "not negative"),
        ({"max_iterations": 0}, "at least 1"),
        ({"max_iterations": 2.5}, "integer"),
        ({"max_dofs": np.nan}, "at least 1"),
        ({"max_seconds": -1}, "not be negative"),
        ({"method": "BPRS"}, r"BPRS\(...\)"),
        ({"method": goasc.BPRS}, r"BPRS\(...\)"),
        ({"method": goasc.BPRS()}, "degree 1.*method=None"),
        ({"comm": 4}, "MPI communicator"),
        ({"callback": 1}, "function"),
        ({"checkpoint": True}, "path"),
        ({"checkpoint": ""}, "path"),
        ({"petsc_options": "-ksp_type cg"}, "dict"),
        ({"petsc_options": {"pc_type": "nonesuch"}}, "no solver"),
    ],
)
@pytest.mark.both_layouts
def test_keywords(s, keywords, message):
    with pytest.raises(REFUSED, match=message):
        solve(s.problem, s.w * dx, **keywords)


def test_bprs_needs_a_bounded_law():
    with pytest.raises(ValueError, match="that of k is unbounded"):
        solve(*torsion(degree=1, law=stats.lognorm(0.1)), method=goasc.BPRS())


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
class TestRanks:
    @pytest.mark.spread
    def test_comm_holds_the_mesh(self, s):
        with pytest.raises(ValueError, match="all ranks of the mesh"):
            solve(s.problem, s.w * dx, comm=MPI.COMM_SELF)

    @pytest.mark.spread
    def test_unequal_groups(self):
        if WORLD.size < 3:
            pytest.skip("two ranks make equal groups")
        with pytest.raises(ValueError, match="unequal size"):
            solve(*torsion(WORLD.Split(WORLD.rank == 0)), comm=WORLD)

    @pytest.mark.spread
    def test_different_meshes(self):
        with pytest.raises(ValueError, match="different meshes"):
            solve(*torsion(MPI.COMM_SELF, cells=3 + WORLD.rank), comm=WORLD)

    @pytest.mark.spread
    def test_different_laws(self):
        with pytest.raises(ValueError, match="different problems"):
            solve(*torsion(MPI.COMM_SELF, law=stats.uniform(1, 1 + WORLD.rank)), comm=WORLD)

    @pytest.mark.parametrize("keyword", ["rtol", "max_iterations", "checkpoint"])
    @pytest.mark.both_layouts
    def test_different_keywords(self, s, keyword, shared_path):
        value = {"rtol": 0.01**WORLD.rank, "max_iterations": 1 + WORLD.rank}
        value["checkpoint"] = shared_path / "run" if WORLD.rank == 0 else None
        with pytest.raises(ValueError, match=f"different values of {keyword}"):
            solve(s.problem, s.w * dx, **{keyword: value[keyword]})

    @pytest.mark.spread
    def test_a_bad_goal_in_one_group(self):
        problem, goal = torsion(MPI.COMM_SELF)
        with pytest.raises(ValueError, match="varies in space"):
            solve(problem, problem.u if WORLD.rank == 1 else goal, comm=WORLD)

    @pytest.mark.spread
    def test_a_callback_on_one_rank_is_allowed(self):
        assert_covers(solve(*torsion(), callback=None if WORLD.rank else id), TORSION_MEAN)

    @pytest.mark.spread
    def test_a_callback_that_fails_on_one_rank(self):
        with pytest.raises(ZeroDivisionError):
            solve(*torsion(), callback=lambda record: 1 / WORLD.rank)
