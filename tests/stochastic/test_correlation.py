"""Lists of laws, multivariate normals and Gaussian copulas, against closed forms."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from cases import SQUARE_TORSION, diffusion, side, symbols
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from small_problems import WORLD, assert_covers, nodal_values, solve

import dolfinx_goasc as goasc
from dolfinx_goasc.model.joint_law import _in_words
from dolfinx_goasc.model.model import Model
from dolfinx_goasc.model.variables import Parameters
from dolfinx_goasc.results.surrogate import SobolIndices
from dolfinx_goasc.sparse_grid.laws import SCORES, Law
from dolfinx_goasc.stochastic.copula import Copula, correlated_groups, principal_factor

NORMAL, SOILS = stats.norm(), [stats.lognorm(0.3), stats.lognorm(0.5)]
SMOOTH = [
    Law(law)
    for law in (
        stats.norm(3e10, 2e9),
        stats.lognorm(2),
        stats.uniform(1, 2),
        stats.beta(2, 5),
        stats.weibull_max(3),
        stats.t(3),
    )
]


def pair(rho):
    return np.array([[1, rho], [rho, 1]])


def rod(variables, k=lambda *_: 1.0, f=lambda *_: 1.0, degree=2):
    """-k u'' = f on the unit interval. The goal is f / k, and u(1/2) is an eighth of it."""
    msh = mesh.create_unit_interval(WORLD, 4)
    u, v, _ = symbols(msh, degree)
    ys = [goasc.RandomVariable(msh, **keywords) for keywords in variables]
    problem = diffusion(k(*ys), u, v, f(*ys) * v * ufl.dx)
    return problem, 12 * problem.u * ufl.dx


def joint(distribution, correlation=None, **keywords):
    return [{"distribution": distribution, "correlation": correlation, "name": "y"} | keywords]


def soil(rho=0.7):
    """The goal is a y[1] / y[0]: a is uniform on [1, 2], and the ratio is lognormal."""
    variables = [{"distribution": stats.uniform(1, 1), "name": "a"}, *joint(SOILS, pair(rho))]
    return rod(variables, lambda a, y: y[0], lambda a, y: a * y[1])


LOG_VARIANCE = 0.3**2 + 0.5**2 - 2 * 0.7 * 0.3 * 0.5
RATIO_MEAN = np.exp(LOG_VARIANCE / 2)
POINTS = np.array([[1.2, 0.8, 0.9], [1.9, 1.3, 1.2], [1.5, 1.1, 1.8]])


@pytest.fixture(scope="module")
def result():
    return solve(*soil(), rtol=1e-6)


@pytest.fixture(scope="module")
def msh():
    return mesh.create_unit_interval(WORLD, 4)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(SMOOTH), min_size=2, max_size=5), st.integers(0, 999))
def test_the_map_gives_the_correlation_and_can_be_undone(laws, seed):
    rng, n = np.random.default_rng(seed), len(laws)
    matrix = np.corrcoef(rng.standard_normal((n, n + 4)))
    copula, x = Copula(correlated_groups(laws, matrix)), rng.standard_normal((2, 3, n))
    units = copula.to_units(np.eye(n))
    scores = np.array(
        [special.ndtri(law.distribution.cdf(y)) for law, y in zip(laws, units.T, strict=True)]
    )
    np.testing.assert_allclose(scores @ scores.T, matrix, atol=1e-10)
    for own in (copula, Copula.from_arrays(copula.to_arrays())):
        np.testing.assert_allclose(own.from_units(copula.to_units(x)), x, atol=1e-8)
    assert not copula.switches


def test_the_factor_falls_and_does_not_depend_on_lapacks_choices(monkeypatch):
    matrix = 0.4 + 0.6 * np.eye(5)  # four equal eigenvalues
    factor, (values, vectors) = principal_factor(matrix), np.linalg.eigh(matrix)
    np.testing.assert_allclose(factor @ factor.T, matrix, atol=1e-14)
    np.testing.assert_allclose(factor.T @ factor, np.diag(values[::-1]), atol=1e-14)
    turned = np.column_stack([vectors[:, :4] @ stats.ortho_group.rvs(4, 1, 0), -vectors[:, 4]])
    monkeypatch.setattr(np.linalg, "eigh", lambda _: (values, turned))
    np.testing.assert_allclose(principal_factor(matrix), factor, atol=1e-14)


def test_a_multivariate_normal_is_affine_however_far_out(msh):
    mean, cov = np.array([1, -2.0]), np.array([[4, -1], [-1, 0.5]])
    parameters = Parameters([goasc.RandomVariable(msh, stats.multivariate_normal(mean, cov))])
    root = (parameters.coupled(100 * np.eye(2)) - mean) / 100
    np.testing.assert_allclose(root.T @ root, cov, rtol=1e-13)
    np.testing.assert_allclose(np.cov(parameters.draws(4000, 0).T), cov, rtol=0.05)
    np.testing.assert_allclose(parameters.box(1)[1], mean + np.sqrt(cov.diagonal()))


def test_only_the_blocks_of_a_matrix_are_coupled(msh):
    matrix = np.eye(5)
    matrix[np.ix_([0, 3], [0, 3])], matrix[np.ix_([2, 4], [2, 4])] = pair(0.5), pair(-0.2)
    first = goasc.RandomVariable(msh, stats.expon(), correlation=np.eye(2))
    parameters = Parameters([first, goasc.RandomVariable(msh, stats.expon(), correlation=matrix)])
    assert [group.columns.tolist() for group in parameters.copula.groups] == [[2, 5], [4, 6]]
    assert [law.low for law in parameters.independent] == [0, 0, -np.inf, 0] + [-np.inf] * 3
    assert Parameters([first]).coupled(x := np.ones(2)) is x


def test_a_discrete_value_goes_back_to_a_likely_point_that_gives_it():
    def flag(p):
        def quantiles(scores):
            return 1.0 * (scores > special.ndtri(1 - p))

        return type("Flag", (SimpleNamespace,), {"__hash__": object.__hash__})(
            low=0.0, high=1.0, table=quantiles(SCORES), quantiles=quantiles
        )

    copula = Copula(correlated_groups([flag(0.5), flag(0.02)], pair(0.99)))
    y = np.array([[0.0, 0], [1, 0], [1, 1]])
    x = copula.from_units(y)
    np.testing.assert_array_equal(copula.to_units(x), y)
    assert np.abs(x[:, 1]).max() < 1  # the intervals' own medians would give 5
    signs = np.array([switch(x.T, None) > 0 for switch in copula.switches])
    np.testing.assert_array_equal(signs.T, y)


def test_a_gap_in_a_correlated_law_makes_the_model_rough():
    gapped = stats.rv_histogram(([1, 0, 1], [1, 2, 3, 4]))
    for laws, rho, rough in [([gapped, NORMAL], 0.5, True), (SOILS, 0.5, False)]:
        model = Model(*rod(joint(laws, pair(rho)), f=lambda y: y[0]))
        assert model.is_rough == model.parameters.jumps == rough


@pytest.mark.parallel
@pytest.mark.spread
def test_results_are_in_the_users_units(result):
    assert_covers(result, 1.5 * RATIO_MEAN)
    np.testing.assert_allclose(result.points[0], [1.5, 1, 1])
    a, k, f = np.vstack([POINTS, result.points[:5]]).T
    np.testing.assert_allclose(result.surrogate(np.column_stack([a, k, f])), a * f / k, rtol=1e-3)
    x, u = nodal_values(result.solution(POINTS[1]))
    np.testing.assert_allclose(u[:, 0], (a * f / k)[1] * x[:, 0] * (1 - x[:, 0]) / 2, atol=1e-4)
    variance = 7 / 3 * np.exp(2 * LOG_VARIANCE) - (1.5 * RATIO_MEAN) ** 2
    assert result.surrogate.variance() == pytest.approx(variance, rel=1e-3)
    assert result.surrogate.sample(20_000, 0).var() == pytest.approx(variance, rel=0.05)
    with pytest.warns(UserWarning, match=r"outside the support of y\[1\]\."):
        result.surrogate([1.5, 1, -1])
    with pytest.warns(UserWarning, match=r"correlation of y\[0\], y\[1\]\."):
        result.surrogate([1.5, np.exp(0.3 * 6), np.exp(-0.5 * 6)])


def test_sobol_indices_count_a_group_as_one(result):
    alone = np.array([RATIO_MEAN**2 / 12, 1.5**2 * RATIO_MEAN**2 * np.expm1(LOG_VARIANCE)])
    alone /= 7 / 3 * np.exp(2 * LOG_VARIANCE) - (1.5 * RATIO_MEAN) ** 2
    indices = result.surrogate.sobol()
    assert indices.groups == ((1, 2),)
    np.testing.assert_allclose(indices.first_order, alone[[0, 1, 1]], atol=1e-3)
    np.testing.assert_allclose(indices.total_order, 1 - alone[[1, 0, 0]], atol=1e-3)
    assert SobolIndices(alone, alone).groups == ()
    ax = pytest.importorskip("matplotlib.figure").Figure().add_subplot()
    labels = [label.get_text() for label in goasc.plot.sobol(result, ax).get_yticklabels()]
    assert labels == ["y[0], y[1]\n(correlated group of 2)", "a"]


@pytest.mark.parallel
@pytest.mark.spread
def test_files_and_pickles_keep_the_copula(result, shared_path):
    result.save(path := shared_path / "run.goasc")
    loaded = goasc.load(path)
    loaded.save(shared_path / "again.goasc")
    surrogates = [
        result.surrogate,
        loaded.surrogate,
        goasc.load(shared_path / "again.goasc").surrogate,
    ]
    for surrogate in map(pickle.loads, map(pickle.dumps, surrogates)):
        np.testing.assert_allclose(surrogate(POINTS), result.surrogate(POINTS), rtol=1e-12)
        assert surrogate.sobol().groups == ((1, 2),)
    peaks = [WORLD.allreduce(r.solution(POINTS[0]).x.array.max(), max) for r in (result, loaded)]
    assert peaks[0] == pytest.approx(peaks[1])
    assert solve(*soil(), rtol=1e-6, checkpoint=path).value == pytest.approx(result.value, 1e-12)
    with pytest.raises(ValueError, match="another problem"):
        solve(*soil(0.700001), checkpoint=path)


def test_uniform_marginals_have_the_rank_correlation_of_the_copula():
    problem = rod(joint(stats.uniform(0, 1), pair(-0.6)), f=lambda y: y[0] * y[1])
    assert_covers(solve(*problem, rtol=1e-3), 1 / 4 + np.arcsin(-0.3) / (2 * np.pi))


def test_a_branch_is_chosen_in_the_users_units():
    law = stats.multivariate_normal([10, 20], 0.01 * pair(0.5))
    problem = rod(joint(law), f=lambda y: 1 + ufl.max_value(y[0] + y[1] - 30, 0))
    assert_covers(solve(*problem, rtol=1e-2), 1 + np.sqrt(0.03 / (2 * np.pi)))


@pytest.mark.parametrize("assembly", ["auto", "dolfinx"])
def test_a_dirichletbc_may_hold_a_correlated_vector(msh, assembly):
    space = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    g = goasc.RandomVariable(msh, stats.multivariate_normal([1, 2], pair(0.5)))
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(space, 0, side(msh, 0, 0)), space)
    load = ufl.inner(fem.Constant(msh, np.zeros(2)), v) * ufl.dx
    problem = goasc.Problem(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, load, [bc])
    spare = goasc.RandomVariable(msh, SOILS, name="spare", correlation=pair(0.1))
    with pytest.warns(UserWarning, match=r"'spare' ~ \[lognorm\(0.3\), lognorm\(0.5\)\], correl"):
        result = solve(problem, problem.u[0] * problem.u[1] * ufl.dx, assembly=assembly)
    assert_covers(result, 1 * 2 + 0.5)
    np.testing.assert_array_equal(spare.value, [1, 1])


def test_the_range_of_a_coefficient_is_that_of_the_joint_law():
    def difference(rho):
        return rod(joint(NORMAL, pair(rho)), lambda y: y[0] - y[1] + 1)

    exact = stats.norm(1, np.sqrt(0.02)).expect(lambda k: 1 / k, lb=0.01, ub=2)
    assert_covers(solve(*difference(0.99)), exact)
    with pytest.raises(
        goasc.SolveError, match=r"changes sign .* y\[0\] = -6, y\[1\] = -3\."
    ) as error:
        solve(*difference(0.5))
    assert error.value.result is None
    # No principal axis takes the first of many bounded variables to its own end.
    many = joint(stats.uniform(0, 1), 0.1 + 0.9 * np.eye(12))
    with pytest.raises(goasc.SolveError, match="changes sign") as error:
        solve(*rod(many, lambda y: y[11] - 1e-8))
    assert error.value.result is None


def test_bprs_and_certify_take_lists_but_no_correlation():
    def square(correlation):
        msh = mesh.create_unit_square(WORLD, 4, 4)
        u, v, _ = symbols(msh, 1)
        laws = [stats.uniform(1, 1), stats.beta(2, 2)]
        y = goasc.RandomVariable(msh, laws, name="y", correlation=correlation)
        problem = diffusion(y[0], u, v, y[1] * v * ufl.dx)
        return problem, problem.u * ufl.dx

    exact = SQUARE_TORSION * np.log(2) / 2
    bracket = goasc.certify(solve(*square(np.eye(2)), rtol=0.5, method=goasc.BPRS()))
    assert bracket.lower < exact < bracket.upper
    with pytest.raises(ValueError, match=r"BPRS .* y\[0\] and y\[1\] are correlated"):
        solve(*square(pair(0.3)), method=goasc.BPRS())
    with pytest.raises(ValueError, match=r"certified: .* y\[0\] and y\[1\] are correlated"):
        goasc.certify(solve(*square(pair(0.3)), rtol=0.1))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_measured_matrix_need_be_right_only_to_rounding(msh, dtype):
    matrix = np.corrcoef(np.random.default_rng(0).random((9, 30)), dtype=dtype)
    (group,) = Parameters([goasc.RandomVariable(msh, NORMAL, correlation=matrix)]).copula.groups
    np.testing.assert_allclose(group.factor @ group.factor.T, matrix, atol=1e-6)


@pytest.mark.parametrize(
    ("distribution", "size", "correlation", "message"),
    [
        (SOILS, None, [[1, 0.7], [0, 1]], "not symmetric"),
        (SOILS, None, pair(1.2), "not positive definite"),
        (NORMAL, 3, 1.6 * np.eye(3) - 0.6, "not positive definite"),
        (SOILS, None, pair(1), "singular"),
        (SOILS, None, [[2, 0.7], [0.7, 1]], "ones on its diagonal"),
        (SOILS, None, np.eye(3), "3 rows"),
        (NORMAL, 3, np.eye(2), "2 rows"),
        (SOILS, None, pair(np.nan), "NaN"),
        (SOILS, None, [[1, 0.7], [1]], "rows differ"),
        (SOILS, None, [1, 0.7], r"shape \(2,\)"),
        (SOILS, None, 0.7, "one number"),
        (SOILS, None, pair(0.5j), "real numbers"),
        (NORMAL, None, [[1]], "scalar"),
        (SOILS, 3, None, "size is 3"),
        ([], None, None, "empty"),
        ([NORMAL, stats.norm], None, None, "Entry 1 .* not frozen"),
        ([stats.multivariate_normal([0, 0])], None, None, "Entry 0 .* on its own"),
        (stats.multivariate_normal([0, 0]), None, np.eye(2), "own covariance"),
        (stats.multivariate_normal([0, 0]), 3, None, "size is 3"),
        (stats.multivariate_normal([0, 0], pair(1), allow_singular=True), None, None, "singular"),
        (stats.multivariate_normal([0, 0], [1, 0], allow_singular=True), None, None, "no variance"),
        (stats.multivariate_normal([0, 0], [[1, 0], [0.5, 1]]), None, None, "not symmetric"),
        (stats.multivariate_normal, None, None, "not frozen"),
        (stats.dirichlet([1, 2]), None, None, "multivariate"),
        (stats.gaussian_kde([[0, 1, 2, 4], [1, 0, 3, 3]]), None, None, "multivariate"),
    ],
)
def test_bad_input_is_refused(msh, distribution, size, correlation, message):
    with pytest.raises((ValueError, TypeError), match=message):
        goasc.RandomVariable(msh, distribution, size, correlation=correlation)


@pytest.mark.parametrize(
    ("distribution", "words"),
    [
        (stats.poisson(3), "poisson(3)"),
        (stats.rv_discrete(values=([1, 10], [0.4, 0.6])), "rv_discrete(values [1, 10])"),
        (stats.gaussian_kde([0, 1, 3]), "gaussian_kde(3 points)"),
        (stats.rv_histogram(([1, 2], [0, 1, 2])), "rv_histogram()"),
        (
            stats.Mixture([stats.Normal(mu=0), stats.Normal(mu=3)], weights=[0.9, 0.1]),
            "Mixture([Normal(mu=0.0, sigma=1.0), Normal(mu=3.0, sigma=1.0)], weights=[0.9 0.1])",
        ),
    ],
)
def test_laws_are_put_into_words(distribution, words):
    assert _in_words(distribution) == words


def test_a_caveat_is_that_of_the_same_law_written_in_ufl():
    def caveat(variable):
        msh = mesh.create_unit_interval(WORLD, 4)
        (u, v, _), (k, f) = symbols(msh, 3), variable(msh)
        data = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
        data.interpolate(lambda x: 2 + np.sin(2 * x[0]))
        problem = diffusion(k, u, v, f * data * v * ufl.dx)
        goal = 1 + ufl.tanh(10 * (goasc.integral(problem.u * ufl.dx) - 0.75))
        with pytest.warns(UserWarning, match="data"):
            return solve(problem, goal, rtol=1e-2).caveats["data"]

    def by_hand(msh):
        z = goasc.RandomVariable(msh, NORMAL, 2)
        return 3 + 0.2 * z[0], 10 + 0.2 * (0.6 * z[0] + 0.8 * z[1])

    law = stats.multivariate_normal([3, 10], 0.04 * pair(0.6))
    found = caveat(lambda msh: goasc.RandomVariable(msh, law))
    assert found == pytest.approx(caveat(by_hand), rel=0.05)
