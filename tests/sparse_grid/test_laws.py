import numpy as np
import pytest
from scipy import special, stats

from dolfinx_goasc.sparse_grid import Axis, SparseGrid, multi_index
from dolfinx_goasc.sparse_grid.basis import draw, to_reference
from dolfinx_goasc.sparse_grid.laws import Law

K = np.arange(7)
NORMAL = np.array([1, 0, 1, 0, 3, 0, 15])
EDGES, COUNTS = np.array([0, 0.13, 0.5, 0.61, 1]), np.array([3, 0, 5, 1])


def uniform(a, b):
    return (b ** (K + 1) - a ** (K + 1)) / ((K + 1) * (b - a))


def beta(a, b):
    return np.cumprod([1, *((a + K[:-1]) / (a + b + K[:-1]))])


def triangular(c):
    return 2 * (1 - c ** (K + 1)) / ((K + 1) * (K + 2) * (1 - c))


def truncated_normal(a, b):
    """By parts, m[k] = (k - 1) m[k-2] - [y^(k-1) density]."""
    ends = np.array([a, b])
    density = stats.norm.pdf(ends) / (special.ndtr(b) - special.ndtr(a))
    m = [1.0]
    for k in K[1:]:
        m.append((k - 1) * m[max(k - 2, 0)] - np.diff(ends ** (k - 1) * density)[0])
    return np.array(m)


HISTOGRAM = COUNTS @ np.array(list(map(uniform, EDGES[:-1], EDGES[1:]))) / COUNTS.sum()
# Each law with its first raw moments, in closed form.
CASES = {
    "uniform": (stats.uniform(-1, 3), uniform(-1.0, 2.0)),
    "normal": (stats.norm(), NORMAL),
    "lognormal": (stats.lognorm(0.3), np.exp((0.3 * K) ** 2 / 2)),
    "truncated normal": (stats.truncnorm(-1, 2), truncated_normal(-1.0, 2.0)),
    "wide truncation": (stats.truncnorm(-50, 50), NORMAL),
    "very wide truncation": (stats.truncnorm(-1000, 300), NORMAL),
    "half normal": (stats.truncnorm(0, np.inf), truncated_normal(0.0, 40.0)),
    "beta": (stats.beta(2, 5), beta(2, 5)),
    "arcsine": (stats.beta(0.5, 0.5), beta(0.5, 0.5)),
    "pole on the left": (stats.beta(0.2, 3), beta(0.2, 3)),
    "pole on the right": (stats.beta(2, 0.3), beta(2, 0.3)),
    "concentrated beta": (stats.beta(3000, 7000), beta(3000, 7000)),
    "gamma": (stats.gamma(3), special.poch(3, K)),
    "triangular": (stats.triang(0.3), triangular(0.3)),
    "weibull": (stats.weibull_min(2), special.gamma(1 + K / 2)),
    "histogram": (stats.rv_histogram((COUNTS, EDGES), density=False), HISTOGRAM),
    "new normal": (stats.Normal(), NORMAL),
    "new uniform": (stats.Uniform(a=1, b=3), uniform(1.0, 3.0)),
    "new shifted": (2 * stats.Uniform(a=0, b=1) - 3, uniform(-3.0, -1.0)),
    "new truncated": (stats.truncate(stats.Normal(), -1, 2), truncated_normal(-1.0, 2.0)),
    "new lognormal": (stats.exp(0.3 * stats.Normal()), np.exp((0.3 * K) ** 2 / 2)),
    "mixture": (
        stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=0.4, b=2)], weights=[0.3, 0.7]),
        0.3 * uniform(0.0, 1.0) + 0.7 * uniform(0.4, 2.0),
    ),
}


def rule(distribution, level, family="leja-pairs"):
    axis = Axis(distribution, family)
    assert axis.has(level)
    grid = SparseGrid([axis], [multi_index([k]) for k in range(level + 1)])
    return grid.points[:, 0], grid.weights


@pytest.mark.parametrize("name", CASES)
def test_moments(name):
    distribution, moments = CASES[name]
    law = Law(distribution)
    if law.bounded:
        rules = [rule(law, 3), rule(law, 20)]
    else:  # powers are no polynomials in the reference variable, so only a long rule will do
        t, w = law.polynomials.gauss(49)
        rules = [(law.to_units(t), w)]
    for y, w in rules:
        np.testing.assert_allclose(w @ y[:, None] ** K, moments, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("name", [name for name in CASES if Law(CASES[name][0]).bounded])
def test_moments_by_clenshaw_curtis(name):
    distribution, moments = CASES[name]
    y, w = rule(distribution, 3, "clenshaw-curtis")
    # These nodes ignore the density, so round-off is relative to the largest value on the support.
    assert np.all(np.abs(w @ y[:, None] ** K - moments) < 1e-12 * np.abs(y).max() ** K)


@pytest.mark.parametrize("name", ["lognormal", "gamma", "weibull", "half normal"])
def test_nested_rules_converge_fast_on_unbounded_laws(name):
    distribution, moments = CASES[name]
    axis = Axis(distribution)
    top = max(level for level in range(25) if axis.has(level))
    rules = (rule(distribution, level) for level in (2, top))
    first, last = (np.abs(w @ y[:, None] ** K / moments - 1).max() for y, w in rules)
    assert last < 1e-4 * first


@pytest.mark.parametrize(
    "distribution",
    [
        stats.gamma(0.1),
        stats.t(3),
        stats.pareto(3),
        stats.lognorm(3),
        stats.halfnorm(),
        -stats.exp(stats.Normal()),
    ],
)
def test_to_reference_survives_extreme_tails(distribution):
    law, t = Law(distribution), np.linspace(-3, 6, 101)
    np.testing.assert_allclose(to_reference(law, law.to_units(t)), t, atol=1e-6)


def test_moments_of_a_mixture_of_normals():
    parts = [stats.Normal(mu=-0.5, sigma=1), stats.Normal(mu=0.5, sigma=1)]
    y, w = rule(stats.Mixture(parts), 16)
    np.testing.assert_allclose(w @ y[:, None] ** K[:3], [1, 0, 1.25], atol=1e-9)


@pytest.mark.parametrize(("a", "b"), [(2, 5), (0.5, 0.5), (0.2, 3), (2, 0.3), (40, 60)])
def test_gauss_rules_of_high_order_are_jacobi_rules(a, b):
    t, w = Law(stats.beta(a, b)).polynomials.gauss(129)
    nodes, weights = special.roots_jacobi(129, b - 1, a - 1)
    np.testing.assert_allclose(t, nodes, atol=1e-11)
    np.testing.assert_allclose(w, weights / weights.sum(), atol=1e-10)


@pytest.mark.parametrize(("loc", "scale"), [(0, 1e-12), (0, 1e12), (1e6, 1), (-3e-9, 1e-12)])
@pytest.mark.parametrize(
    ("family", "shapes", "moments"),
    [
        (stats.norm, (), NORMAL),
        (stats.uniform, (), uniform(0.0, 1.0)),
        (stats.triang, (0.3,), triangular(0.3)),
        (stats.beta, (0.5, 2), beta(0.5, 2)),
    ],
)
def test_units_do_not_matter(family, shapes, moments, loc, scale):
    y, w = rule(family(*shapes, loc=loc, scale=scale), 4)
    resolution = np.spacing(abs(loc) + scale) / scale  # no float can do better
    found = w @ ((y - loc) / scale)[:, None] ** K
    np.testing.assert_allclose(found, moments, atol=200 * resolution * moments.max())


@pytest.mark.parametrize("name", CASES)
def test_to_reference_inverts_to_units(name):
    law = Law(CASES[name][0])
    t = np.random.default_rng(0).uniform(-1, 1, 200) * (1 if law.bounded else 5)
    np.testing.assert_allclose(to_reference(law, law.to_units(t)), t, atol=1e-8)


@pytest.mark.parametrize("name", ["normal", "lognormal", "gamma", "weibull"])
def test_the_interpolant_takes_its_values_at_the_outermost_nodes(name):
    axis = Axis(CASES[name][0])
    np.testing.assert_allclose(to_reference(axis.law, axis.values(24)), axis.nodes(24), atol=1e-7)


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("histogram", "mixture")])
def test_draws_are_the_quantiles(name):
    distribution = CASES[name][0]
    scores = np.random.default_rng(0).standard_normal(500)
    inverse = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    exact = inverse(special.ndtr(scores))
    np.testing.assert_allclose(draw(Law(distribution), scores), exact, atol=1e-4 * exact.std())


@pytest.mark.parametrize("name", ["histogram", "mixture"])
def test_draws_follow_a_density_with_jumps(name):
    distribution, p = CASES[name][0], np.linspace(0.001, 0.999, 999)
    y = draw(Law(distribution), special.ndtri(p))
    np.testing.assert_allclose(distribution.cdf(y), p, atol=3e-3)  # one step of the table


@pytest.mark.parametrize(
    ("distribution", "error", "words"),
    [
        (stats.bernoulli, TypeError, "not frozen"),
        (stats.bernoulli(1), ValueError, "only one value"),
        (stats.poisson(-1), ValueError, "not valid"),
        (stats.poisson([1, 2]), ValueError, "array"),
        (stats.randint(0, 10**9), ValueError, "continuous law"),
        (stats.gaussian_kde(np.eye(2, 3)), TypeError, "multivariate"),
        (stats.multivariate_normal([0, 0]), TypeError, "multivariate"),
        (stats.dirichlet([1, 2]), TypeError, "multivariate"),
        (stats.norm, TypeError, "not frozen"),
        (stats.Normal, TypeError, "not frozen"),
        ("normal", TypeError, "scipy.stats"),
        (None, TypeError, "scipy.stats"),
        (stats.norm(0, 0), ValueError, "scale"),
        (stats.uniform(1, -1), ValueError, "scale"),
        (stats.norm(np.nan, 1), ValueError, "not valid"),
        (stats.beta(-1, 2), ValueError, "not valid"),
        (stats.Normal(mu=0, sigma=-1), ValueError, "scale"),
        (stats.Uniform(a=1, b=1), ValueError, "scale"),
        (stats.norm([0, 1], 1), ValueError, "array"),
        (stats.beta([1, 2], 1), ValueError, "array"),
        (stats.gamma([1, 2, 3]), ValueError, "array"),
        (stats.Normal(mu=[0, 1], sigma=1), ValueError, "array"),
    ],
)
def test_refusals(distribution, error, words):
    with pytest.raises(error, match=words):
        Law(distribution)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_a_new_style_discrete_law_has_its_moments():
    y, w = Law(stats.Binomial(n=30, p=0.2)).measure()
    assert [w @ y, w @ (y - 6) ** 2] == pytest.approx([6, 4.8], rel=1e-13)


TABLE = stats.rv_discrete(values=([2.5, -0.1, 10], [0.6, 0.1, 0.3]))
SCORES = np.random.default_rng(1).standard_normal(5000)


@pytest.mark.parametrize("given", [TABLE, TABLE(loc=2), stats.poisson(3, 0.5), stats.skellam(2, 5)])
def test_a_discrete_law_has_scipys_quantiles(given):
    law, scores = Law(given), SCORES[:200]
    y = law.quantiles(scores)
    assert law.discrete and np.array_equal(y, given.ppf(special.ndtr(scores)))
    assert np.array_equal(law.to_units(law.from_scores(scores)), y)
    np.testing.assert_allclose(law.cdf(y + 0.01), given.cdf(y + 0.01), atol=1e-14)


def test_a_heavy_discrete_tail_keeps_its_mean():
    y, w = Law(stats.zipf(3)).measure()
    assert w @ y == pytest.approx(special.zeta(2) / special.zeta(3), rel=1e-10)


RARE = stats.Mixture([stats.Uniform(a=0, b=1), stats.Normal(mu=50)], weights=[0.9999, 1e-4])


@pytest.mark.parametrize("given", [RARE, stats.gamma(0.5), stats.t(3), stats.lognorm(2, 1, 3)])
def test_many_quantiles_at_once_invert_the_distribution(given):
    scores = np.append(SCORES, [3.7, 3.75, 5])
    found = special.ndtri(given.cdf(Law(given).quantiles(scores)))
    np.testing.assert_allclose(found, scores, atol=1e-8)


def test_a_kernel_density_has_scipys_distribution():
    rng = np.random.default_rng(0)
    kde = stats.gaussian_kde(rng.gamma(3, size=200), weights=rng.random(200))
    found = [kde.integrate_box_1d(-np.inf, y) for y in Law(kde).quantiles(SCORES[:20])]
    np.testing.assert_allclose(found, special.ndtr(SCORES[:20]), rtol=1e-11)


def test_gaps_separate_the_parts_of_a_law():
    assert Law(RARE).sf(Law(RARE).gaps) == pytest.approx([1e-4])
    (gap,) = Law(CASES["histogram"][0]).gaps
    assert EDGES[1] < gap < EDGES[2]
    assert Law(TABLE).cdf(Law(TABLE).gaps) == pytest.approx([0.1, 0.7])
    assert not any(len(Law(CASES[name][0]).gaps) for name in ("normal", "arcsine", "mixture"))
