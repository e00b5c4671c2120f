"""The rule in the parameters on plain functions with known means. No PDE is solved here.

The six families are those of Genz, "Testing multidimensional integration routines" (1984).
"""

import subprocess
import sys
from itertools import product
from math import factorial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_functions import mean
from scipy import special, stats

from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.stochastic.integrand import Branches, PlainFunction

UNIT, NORMAL = Law(stats.uniform()), Law(stats.norm())


def oscillatory(a, u):
    exact = np.exp(1j * u[0]) * np.prod(np.expm1(1j * a) / (1j * a))
    return lambda x: np.cos(u[0] + x @ a), exact.real


def product_peak(a, u):
    exact = np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u)))
    return lambda x: np.prod(1 / (a**-2 + (x - u) ** 2), axis=1), exact


def corner_peak(a, u):
    corners = np.array(list(product((0, 1), repeat=len(a))))
    exact = np.sum((-1) ** corners.sum(axis=1) / (1 + corners @ a)) / factorial(len(a)) / a.prod()
    return lambda x: (1 + x @ a) ** -(len(a) + 1), exact


def gaussian(a, u):
    exact = np.prod(np.sqrt(np.pi) / (2 * a) * (special.erf(a * (1 - u)) + special.erf(a * u)))
    return lambda x: np.exp(-((x - u) ** 2) @ a**2), exact


def continuous(a, u):
    exact = np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a)
    return lambda x: np.exp(-np.abs(x - u) @ a), exact


def discontinuous(a, u):
    return lambda x: np.exp(x @ a) * (x < u).all(axis=1), np.prod(np.expm1(a * u) / a)


def drawn(family, dim, seed, difficulty):
    rng = np.random.default_rng([seed, dim])
    a, u = rng.uniform(0.2, 1, dim), rng.uniform(0.1, 0.9, dim)
    return *family(difficulty * a / a.sum(), u), u


@pytest.mark.parametrize(
    ("family", "difficulty"), [(oscillatory, 2), (product_peak, 4), (corner_peak, 1), (gaussian, 3)]
)
@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(1, 4), st.integers(0, 2**32), st.sampled_from([1e-2, 1e-3, 1e-5]))
def test_a_smooth_family_converges_within_its_bar(family, difficulty, dim, seed, rtol):
    function, exact, _ = drawn(family, dim, seed, difficulty)
    found = mean(function, [UNIT] * dim, rtol=rtol)
    assert found.converged
    assert abs(found.value - exact) <= found.error <= rtol * abs(found.value)


@pytest.mark.parametrize("family", [continuous, discontinuous])
@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.integers(1, 2), st.integers(0, 2**32))
def test_a_family_with_known_branches_is_covered(family, dim, seed):
    function, exact, u = drawn(family, dim, seed, 2)
    branches = Branches(True, [lambda y, _, m=m: y[m] - u[m] for m in range(dim)])
    found = mean(function, [UNIT] * dim, rtol=1e-2, branches=branches, max_solves=300)
    assert abs(found.value - exact) <= found.error


def test_a_switch_shows_a_branch_that_no_other_point_finds():
    def overload(y):
        return 1.0 + 100 * (y > 0.9).all(axis=1) * (y < 0.95).all(axis=1)

    switches = [lambda y, _, m=m, c=c: y[m] - c for m in (0, 1) for c in (0.9, 0.95)]
    options = {"rtol": 1e-2, "max_solves": 100}
    assert mean(overload, [UNIT] * 2, **options).value == pytest.approx(1)
    told = mean(overload, [UNIT] * 2, branches=Branches(True, switches), **options)
    assert not told.converged and abs(told.value - 1.25) <= told.error


def test_a_function_that_vanishes_at_all_points_is_not_known():
    found = mean(lambda y: 1.0 * (y[:, 0] > 9), [NORMAL], atol=1.0, branches=Branches(True))
    assert not found.converged and found.error == np.inf


def test_an_interaction_without_main_effects_is_found():
    found = mean(lambda y: 1 + (y[:, 0] * y[:, 2]) ** 2, [NORMAL] * 3, rtol=1e-6)
    assert found.converged and found.value == pytest.approx(2, 1e-12)


def test_unlike_laws():
    laws = [Law(stats.lognorm(0.4)), Law(stats.beta(2, 5)), Law(stats.gamma(4))]
    found = mean(lambda y: y[:, 0] ** 2 * (1 + y[:, 1]) / y[:, 2], laws, rtol=1e-4)
    assert found.converged and abs(found.value - np.exp(0.32) * (9 / 7) / 3) <= found.error


def test_inactive_variables_cost_less_than_one_solve_each():
    a = 0.5 / np.arange(1, 1001) ** 2
    found = mean(lambda y: np.exp(y @ a), [NORMAL] * len(a), rtol=1e-3)
    assert found.converged and abs(found.value - np.exp(a @ a / 2)) <= found.error
    assert found.solves < len(a)


def test_a_point_is_solved_once_and_must_have_a_value():
    calls = []
    integrand = PlainFunction(lambda y: calls.append(len(y)) or np.where(y > 0, y, np.nan))
    integrand.solve({"a": np.ones(1)})
    integrand.solve({"a": np.ones(1), "b": np.full(1, 2.0)})
    assert calls == [1, 1] and integrand.outputs("ba").tolist() == [[2], [1]]
    with pytest.raises(ValueError, match=r"not finite at \[-1"):
        integrand.solve({"c": -np.ones(1)})


ALONE = """
import importlib, pkgutil, sys
sys.modules.update(dict.fromkeys("basix dolfinx ffcx mpi4py petsc4py ufl".split()))
from scipy import stats
from dolfinx_goasc import stochastic
from dolfinx_goasc.sparse_grid.laws import Law
for module in pkgutil.walk_packages(stochastic.__path__, "dolfinx_goasc.stochastic."):
    print(importlib.import_module(module.name).__file__)
from dolfinx_goasc.stochastic.grid.axes import start_grid
from dolfinx_goasc.stochastic.integrand import Branches
grid = start_grid([Law(stats.norm())], Branches()).on([(), *(((0, k),) for k in range(1, 5))])
print(grid.weights @ grid.points[:, 0] ** 4)
"""


def test_all_modules_work_without_dolfinx_ufl_petsc_or_mpi():
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", ALONE], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    *files, value = done.stdout.splitlines()
    present = (root / "dolfinx_goasc" / "stochastic").rglob("[!_]*.py")
    assert {Path(file).name for file in files} - {"__init__.py"} == {file.name for file in present}
    assert float(value) == pytest.approx(3)
