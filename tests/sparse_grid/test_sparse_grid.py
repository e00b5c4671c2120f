import ast
import sys
from functools import cache, reduce
from itertools import product
from pathlib import Path

import chaospy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from dolfinx_goasc import sparse_grid
from dolfinx_goasc.sparse_grid import Axis, SparseGrid, margin, multi_index, reduced_margin
from dolfinx_goasc.sparse_grid.indices import closure

FAMILIES = "clenshaw-curtis", "leja", "leja-pairs"
# Each law, the map to its reference variable, and SciPy's Gauss rule for that variable.
LAWS = {
    "uniform": (stats.uniform(2, 4), lambda y: y / 2 - 2, special.roots_legendre),
    "beta": (stats.beta(2, 4), lambda y: 2 * y - 1, lambda n: special.roots_jacobi(n, 3, 1)),
    "normal": (stats.norm(1, 3), lambda y: (y - 1) / 3, special.roots_hermitenorm),
    "lognormal": (stats.lognorm(0.5), lambda y: 2 * np.log(y), special.roots_hermitenorm),
}
quick = settings(derandomize=True, deadline=None, max_examples=30, database=None)


@cache
def axis(name, family):
    return Axis(LAWS[name][0], family)


def gauss(name, n=12):
    t, w = LAWS[name][2](n)
    return t, w / w.sum()


@st.composite
def monotone_sets(draw, dim):
    """Dense level tuples: the union of a few boxes, parents first."""
    corner = st.tuples(*[st.integers(0, 3)] * dim).filter(lambda levels: sum(levels) <= 6)
    corners = draw(st.lists(corner, min_size=1, max_size=4))
    return sorted({i for top in corners for i in product(*(range(k + 1) for k in top))})


@st.composite
def grids(draw):
    """A grid, its laws' names, and the (n, M) exponents of the monomials that it should hold."""
    kinds = [*product(["uniform", "beta"], FAMILIES), *product(list(LAWS)[2:], FAMILIES[1:])]
    chosen = draw(st.lists(st.sampled_from(kinds), min_size=1, max_size=3))
    axes, levels = [axis(*kind) for kind in chosen], draw(monotone_sets(len(chosen)))
    counts = {"clenshaw-curtis": [1, 3, 5, 9], "leja": [1, 2, 3, 4], "leja-pairs": [1, 3, 5, 7]}
    boxes = [[range(counts[a.family][k]) for a, k in zip(axes, i, strict=True)] for i in levels]
    exponents = np.array(sorted({e for box in boxes for e in product(*box)}))
    return SparseGrid(axes, map(multi_index, levels)), [name for name, _ in chosen], exponents


def monomials(names, exponents, y):
    """Values of shape (points, monomials), each scaled to unit norm."""
    values = np.ones((len(y), len(exponents)))
    for name, e, column in zip(names, exponents.T, y.T, strict=True):
        t, w = gauss(name, 20)
        values *= LAWS[name][1](column)[:, None] ** e / np.sqrt(w @ t[:, None] ** (2 * e))
    return values


def means(names, exponents):
    values = np.ones(len(exponents))
    for name, e in zip(names, exponents.T, strict=True):
        t, w = gauss(name, 20)
        values *= w @ t[:, None] ** e / np.sqrt(w @ t[:, None] ** (2 * e))
    return values


def tensor_rule(names):
    nodes, weights = zip(*map(gauss, names), strict=True)
    return np.array(list(product(*nodes))), reduce(np.kron, weights)


@quick
@given(grids())
def test_interpolation_and_quadrature_are_exact_on_the_polynomial_space(case):
    grid, names, exponents = case
    assert len(grid) == len(exponents) == len(np.unique(grid.points, axis=0))
    rng = np.random.default_rng(0)
    y = np.column_stack([LAWS[name][0].rvs(20, random_state=rng) for name in names])
    values = monomials(names, exponents, grid.points)
    np.testing.assert_allclose(
        grid.interpolate(values, y), monomials(names, exponents, y), atol=1e-9
    )
    np.testing.assert_allclose(grid.weights @ values, means(names, exponents), atol=1e-12)


@quick
@given(grids())
def test_inner_products_match_tensor_gauss_quadrature(case):
    grid, names, _ = case
    t, w = tensor_rule(names)
    basis = grid.basis.at_reference(t)
    np.testing.assert_allclose(basis * w @ basis.T, np.eye(len(grid)), atol=1e-11)
    for m in range(len(names)):
        expected = basis * (w * t[:, m]) @ basis.T
        np.testing.assert_allclose(grid.multiplication(m).toarray(), expected, atol=1e-11)
    y = np.column_stack([a.law.to_units(t[:, m]) for m, a in enumerate(grid.axes)])
    lagrange = grid.interpolate(np.eye(len(grid)), y)
    gram = lagrange.T * w @ lagrange
    np.testing.assert_allclose(grid.gram.toarray(), gram, atol=1e-10)
    np.testing.assert_allclose(grid.norms, np.sqrt(gram.diagonal()), rtol=1e-9)


@quick
@given(grids())
def test_the_gauss_rule_is_exact_to_twice_the_degree(case):
    grid, names, exponents = case
    y, w = grid.gauss_rule()
    for e in (2 * exponents, 2 * exponents + 1):
        np.testing.assert_allclose(w @ monomials(names, e, y), means(names, e), atol=1e-11)


@quick
@given(st.integers(1, 4).flatmap(monotone_sets), st.sets(st.integers(0, 3)))
def test_margins_match_their_definitions(levels, frozen):
    dim, inside = len(levels[0]), set(levels)
    variables = [m for m in range(dim) if m not in frozen]
    full, reduced = set(), set()
    for i in set(product(range(5), repeat=dim)) - inside:
        below = {m: (*i[:m], i[m] - 1, *i[m + 1 :]) in inside for m in range(dim) if i[m]}
        if any(below.get(m) for m in variables):
            full.add(multi_index(i))
            if all(below.values()):
                reduced.add(multi_index(i))
    indices = [multi_index(i) for i in levels]
    assert sorted(margin(indices, variables)) == sorted(full)
    assert sorted(reduced_margin(indices, variables)) == sorted(reduced)
    assert set(closure(reduced)) <= set(indices) | reduced


def test_a_larger_grid_keeps_the_points_and_surpluses():
    small = SparseGrid([axis("beta", "leja"), axis("normal", "leja-pairs")], closure([((1, 2),)]))
    large = small.on(small.indices + reduced_margin(small.indices, range(2)))
    np.testing.assert_array_equal(large.points[: len(small)], small.points)
    values = np.random.default_rng(0).random(len(small))
    surplus = large.to_surplus @ small.interpolate(values, large.points)
    expected = np.pad(small.to_surplus @ values, (0, len(large) - len(small)))
    np.testing.assert_allclose(surplus, expected, atol=1e-11)


def test_no_variables_give_one_point():
    grid = SparseGrid([])
    assert grid.points.shape == grid.gauss_rule()[0].shape == (1, 0)
    assert grid.weights == grid.norms == grid.gauss_rule()[1] == [1]
    assert grid.interpolate(np.array([3.0]), np.empty((2, 0))).tolist() == [3, 3]
    assert margin(grid.indices, []) == reduced_margin(grid.indices, []) == []


def line(axis, level):
    return SparseGrid([axis], [multi_index([k]) for k in range(level + 1)])


def merged(points, weights):
    """A rule with its points sorted, and those that coincide added up."""
    unique, where = np.unique(points.round(11) + 0.0, axis=0, return_inverse=True)
    return np.column_stack([unique, np.bincount(where.ravel(), weights)])


@pytest.mark.parametrize("level", [1, 2, 4, 7])
def test_clenshaw_curtis_agrees_with_chaospy(level):
    grid = line(axis("uniform", "clenshaw-curtis"), level)
    x, w = chaospy.quadrature.clenshaw_curtis(2**level, (2, 6))  # its weights add up to the width
    np.testing.assert_allclose(merged(grid.points, grid.weights), merged(x.T, w / 4), atol=1e-13)


def test_the_smolyak_rule_agrees_with_chaospy():
    indices = [multi_index(i) for i in product(range(4), repeat=3) if sum(i) <= 3]
    grid = SparseGrid([axis("uniform", "clenshaw-curtis")] * 3, indices)
    law = chaospy.Iid(chaospy.Uniform(2, 6), 3)
    x, w = chaospy.generate_quadrature(3, law, rule="clenshaw_curtis", sparse=True, growth=True)
    np.testing.assert_allclose(merged(grid.points, grid.weights), merged(x.T, w), atol=1e-13)


def test_leja_agrees_with_chaospy():
    grid = line(Axis(stats.uniform(-1, 2), "leja"), 8)
    x, w = chaospy.quadrature.leja(8, chaospy.Uniform(-1, 1))
    ours = merged(grid.points, grid.weights)
    # A tie at the fourth node may go either way, and chaospy's search stops at 1e-5.
    assert min(np.abs(ours - merged(sign * x.T, w)).max() for sign in (1, -1)) < 1e-4


def test_leja_nodes_maximise_the_weighted_distance():
    nodes, t = axis("normal", "leja").nodes(12), np.linspace(-9, 9, 20001)
    for k in range(1, 13):
        s = np.append(t, nodes[k])
        score = np.exp(-s * s / 4) * np.abs(s[:, None] - nodes[:k]).prod(axis=1)
        assert score[-1] >= score.max() * (1 - 1e-9)


@pytest.mark.parametrize(
    ("name", "law"), [("beta", chaospy.Beta(2, 4)), ("normal", chaospy.Normal(1, 3))]
)
def test_gauss_rules_agree_with_chaospy(name, law):
    x, w = chaospy.generate_quadrature(8, law, rule="gaussian")
    ours = merged(*line(axis(name, "leja"), 8).gauss_rule())
    np.testing.assert_allclose(ours, merged(x.T, w), atol=1e-10)


@pytest.mark.parametrize(("family", "level"), list(zip(FAMILIES, (7, 128, 64), strict=True)))
def test_129_nodes_resolve_runges_function(family, level):
    grid = line(Axis(stats.uniform(-1, 2), family), level)
    assert len(grid) == 129
    assert grid.axes[0].has(level) and not grid.axes[0].has(level + 1)
    values, y = 1 / (1 + 16 * grid.points[:, 0] ** 2), np.linspace(-1, 1, 301)
    assert grid.weights @ values == pytest.approx(np.arctan(4) / 4, abs=1e-13)
    np.testing.assert_allclose(
        grid.interpolate(values, y[:, None]), 1 / (1 + 16 * y**2), atol=1e-11
    )


@pytest.mark.parametrize(("family", "level"), [("leja", 48), ("leja-pairs", 24)])
def test_49_nodes_on_a_normal_law(family, level):
    grid = line(Axis(stats.norm(), family), level)
    assert len(grid) == 49
    assert grid.axes[0].has(level) and not grid.axes[0].has(level + 1)
    values = np.exp(grid.points[:, 0])
    assert grid.weights @ values == pytest.approx(np.exp(0.5), rel=1e-13)
    assert np.sum(grid.coefficients(values) ** 2) == pytest.approx(np.exp(2), rel=1e-12)


def test_bad_grids_are_refused():
    with pytest.raises(ValueError, match="bounded"):
        Axis(stats.norm(), "clenshaw-curtis")
    with pytest.raises(ValueError, match="Unknown"):
        Axis(stats.norm(), "gauss")
    for indices in ([(), ((0, 2),)], [(), ()], [((0, 1),), ()]):
        with pytest.raises(ValueError, match="repeated or comes before"):
            SparseGrid([axis("uniform", "leja")], indices)


def test_only_numpy_and_scipy_are_imported():
    found = set()
    for path in Path(sparse_grid.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                found.add("." * node.level + node.module.split(".")[0])
    assert found - sys.stdlib_module_names == {"numpy", "scipy", "..arrays"}
