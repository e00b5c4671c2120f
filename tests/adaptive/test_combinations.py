"""Every pair of features in one run: statistic, rule, goals, equation, resume and layout."""

from functools import partial
from itertools import combinations, product

import pytest
import ufl
from cases import symbols
from dolfinx import fem, mesh
from scipy import stats
from small_problems import SAG, WORLD, assert_covers, sagging, solve

import dolfinx_goasc as goasc
from dolfinx_goasc.adaptive.store import store

STATISTICS = {  # of a goal with the law SAG
    "mean": (lambda goal: goal, SAG.mean()),
    "std": (goasc.std, SAG.std()),
    "probability": (lambda goal: goasc.probability(goal > 0.25), SAG.sf(0.25)),
    "quantile": (lambda goal: goasc.quantile(goal, 0.95), SAG.ppf(0.95)),
}
ROWS = [
    ("mean", "grid", "alone", "linear", "whole", "copied"),
    ("mean", "sampling", "several", "nonlinear", "resumed", "spread"),
    ("std", "grid", "alone", "nonlinear", "resumed", "copied"),
    ("std", "sampling", "several", "linear", "whole", "spread"),
    ("probability", "grid", "several", "linear", "resumed", "copied"),
    ("probability", "sampling", "alone", "nonlinear", "whole", "spread"),
    ("quantile", "grid", "several", "nonlinear", "whole", "spread"),
    ("quantile", "sampling", "alone", "linear", "resumed", "copied"),
]


def stiffening():
    """As ``sagging``, for w = u + 20 u³. The goal is the integral of w."""
    msh = mesh.create_unit_interval(WORLD, 3)
    _, v, _ = symbols(msh, 1)
    u = fem.Function(v.ufl_function_space())
    k, f = (goasc.RandomVariable(msh, stats.lognorm(sigma)) for sigma in (0.3, 0.4))
    w = u + 20 * u**3
    F = (k * w.dx(0) * v.dx(0) - f * v) * ufl.dx
    return goasc.NonlinearProblem(F, u, [goasc.Dirichlet(0.0)]), goasc.integral(w * ufl.dx)


def test_the_rows_hold_every_pair():
    for first, second in combinations(zip(*ROWS, strict=True), 2):
        assert set(zip(first, second, strict=True)) == set(product(first, second))


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The run did not converge")
@pytest.mark.parametrize(
    "row",
    [pytest.param(r, marks=[pytest.mark.spread] if r[-1] == "spread" else []) for r in ROWS],
    ids=" ".join,
)
@pytest.mark.slow
def test_the_bar_holds(row, monkeypatch, shared_path):
    """The rule is the one with which each mean begins. A tail statistic always samples."""
    name, rule, goals, equation, resume, _ = row
    monkeypatch.setattr(store, "Settings", partial(store.Settings, first_rule=rule))
    problem, goal = sagging() if equation == "linear" else stiffening()
    statistic, exact = STATISTICS[name]
    asked = {name: statistic(goal)}
    truths = {name: exact}
    if goals == "several":
        asked["square"] = goal**2
        truths["square"] = SAG.moment(2)
    options = {"rtol": 5e-2, "checkpoint": shared_path / "run"}
    first = solve(problem, asked, max_iterations=1, **options) if resume == "resumed" else None
    results = solve(problem, asked, **options)
    for key, result in results.items():
        assert_covers(result, truths[key])
        assert first is None or result.history[:1] == first[key].history != result.history
        if key in ("mean", "std", "square"):
            assert result.history[0].rule == rule
