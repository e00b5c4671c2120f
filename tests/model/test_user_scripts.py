"""Ordinary DOLFINx scripts and conditions mean the same here as in LinearProblem."""

import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from cases import side, symbols
from dolfinx import fem, mesh
from manual import ROOT, blocks
from scipy import stats
from small_problems import WORLD, assert_covers, cell_count, nodal_values, solve
from ufl import dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.compatibility import geometry_dofmap

(HEAT,) = blocks(ROOT / "docs/guides/your-model.md", "diff")
DIFFS = {"heat": HEAT, "beam": Path(__file__).with_name("beam.diff").read_text("utf-8")}


def version(diff, dropped):
    return "\n".join(line[1:] for line in diff.splitlines() if not line.startswith(dropped))


def run(script, **names):
    exec(script, names)
    return names


@pytest.mark.parametrize("name", [pytest.param("heat", marks=pytest.mark.parallel), "beam"])
def test_a_sample_of_a_converted_script_is_the_plain_solution(name):
    diff = DIFFS[name]
    assert max(len(re.findall(f"^[{sign}]", diff, re.MULTILINE)) for sign in "+-") <= 6
    result = run(version(diff, "-"))["result"]
    assert result.converged and len(result.points) > 1

    plain, point = re.sub("\nmsh = .*", "", version(diff, "+")), result.points[-1]
    plain = re.sub(r'("Lagrange", )\d', rf"\g<1>{result.degree}", plain)
    for variable, value in zip(result.names, point, strict=True):
        plain = re.sub(f"\n{variable} = .*", f"\n{variable} = fem.Constant(msh, {value})", plain)
    plain = plain.replace('"lu"}', '"lu", "pc_factor_mat_solver_type": "mumps"}')
    expected = run(plain, msh=result.mesh)["uh"].x.array
    scale = max(WORLD.allgather(np.abs(expected).max(initial=0)))
    assert result.solution(point, result.degree).x.array == pytest.approx(
        expected, abs=1e-9 * scale
    )


@pytest.mark.parallel
@pytest.mark.spread
def test_a_run_leaves_its_input_alone_and_repeats_itself():
    names = run(version(DIFFS["heat"], "-").rsplit("\n", 1)[0])
    msh, problem = names["msh"], names["problem"]
    names["k"].value, problem.u.x.array[:] = 3.0, 7.0
    arrays = [msh.geometry.x, geometry_dofmap(msh), names["insert"].x.array, problem.u.x.array]
    arrays += [names["k"].value, names["hot"].value, names["ds"].subdomain_data().values]
    before, state = [array.copy() for array in arrays], np.random.get_state()[1]  # noqa: NPY002

    first = solve(problem, problem.u**2 * dx)
    assert all(map(np.array_equal, arrays, before))
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002
    assert cell_count(msh) == 128 < cell_count(first.mesh)

    names["k"].value = 9.0  # the present value of a variable plays no part
    second = solve(problem, problem.u**2 * dx)
    # On several ranks, the order of sums follows that in which messages arrive.
    slack = 1e-12 * first.value * (WORLD.size > 1)
    for a, b in zip(first.history, second.history, strict=True):
        assert a.dofs == b.dofs and abs(a.value - b.value) + abs(a.error - b.error) <= slack


def laplace(space, bcs, load=0):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return goasc.Problem(inner(grad(u), grad(v)) * dx, load and load * v * dx, bcs)


def on(space, facets):
    msh = (space[0] if isinstance(space, tuple) else space).mesh
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    return fem.locate_dofs_topological(space, msh.topology.dim - 1, facets)


@pytest.fixture
def square():
    return mesh.create_unit_square(WORLD, 4, 4)


@pytest.mark.parametrize("degree", [1, pytest.param(3, marks=pytest.mark.parallel)])
@pytest.mark.parametrize("kind", ["number", "constant", "variable", "function"])
@pytest.mark.both_layouts
def test_values_of_a_scalar_condition(square, kind, degree):
    """With u = g at x = 0 and -Δu = 1, the integral of u is the mean of g plus a third."""
    V = fem.functionspace(square, ("Lagrange", degree))
    dofs, g = on(V, side(square, 0, 0)), fem.Function(V)
    g.interpolate(lambda x: 4 * x[1] + 9 * x[0])
    bc = {
        "number": lambda: fem.dirichletbc(2.0, dofs, V),
        "constant": lambda: fem.dirichletbc(fem.Constant(square, 2.0), dofs, V),
        "variable": lambda: fem.dirichletbc(goasc.RandomVariable(square, stats.gamma(2)), dofs, V),
        "function": lambda: fem.dirichletbc(g, dofs),
    }[kind]()
    problem = laplace(V, [bc], load=1)
    result = solve(problem, problem.u * dx, rtol=1e-4)
    assert_covers(result, 2 + 1 / 3)
    assert len(result.names) == (kind == "variable")


def test_a_constant_is_read_when_the_run_starts(square):
    V, g = fem.functionspace(square, ("Lagrange", 1)), fem.Constant(square, 1.0)
    problem = laplace(V, [fem.dirichletbc(g, on(V, side(square, 0, 0)), V)])
    g.value = 5.0
    assert_covers(solve(problem, problem.u * dx), 5)


def test_a_variable_in_a_condition_and_the_goal_is_one_variable(square):
    V = fem.functionspace(square, ("Lagrange", 1))
    g = goasc.RandomVariable(square, stats.norm(0, 2), name="g")
    problem = laplace(V, [fem.dirichletbc(g, on(V, side(square, 0, 0)), V)])
    result = solve(problem, g * problem.u * dx)
    assert_covers(result, 4)
    assert result.names == ["g"]


@pytest.mark.parametrize("kind", ["array", "variables", "components", "functions", "Dirichlet"])
@pytest.mark.parallel
@pytest.mark.both_layouts
def test_values_of_a_vector_condition(square, kind):
    """Each kind gives u = (1, 3) at x = 0, on average."""
    V, left = fem.functionspace(square, ("Lagrange", 2, (2,))), side(square, 0, 0)
    y = goasc.RandomVariable(square, stats.gamma(1), size=2)
    three = goasc.RandomVariable(square, stats.gamma(3))

    def by_function(component, mean):
        g = fem.Function(V.sub(component).collapse()[0])
        g.interpolate(lambda x: 3 * mean * x[1] ** 2)
        return fem.dirichletbc(g, on((V.sub(component), g.function_space), left), V.sub(component))

    def by_value(component, value):
        return fem.dirichletbc(value, on(V.sub(component), left), V.sub(component))

    bcs = {
        "array": lambda: [fem.dirichletbc(np.array([1.0, 3.0]), on(V, left), V)],
        "variables": lambda: [fem.dirichletbc(y, on(V, left), V), by_value(1, three)],
        "components": lambda: [by_value(1, three), by_value(0, 1.0)],
        "functions": lambda: [by_function(0, 1), by_function(1, 3)],
        "Dirichlet": lambda: [goasc.Dirichlet((y[1], 9), left), goasc.Dirichlet(3, left, 1)],
    }[kind]()
    problem = laplace(V, bcs)
    assert_covers(solve(problem, (problem.u[0] + 10 * problem.u[1]) * dx, rtol=1e-5), 31)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("by_dofs", [True, False])
@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.both_layouts
def test_a_condition_on_interior_facets(square, by_dofs, degree):
    V = fem.functionspace(square, ("Lagrange", degree))
    line = mesh.locate_entities(square, 1, lambda x: np.isclose(x[0], 0.25))
    bc = fem.dirichletbc(0.0, on(V, line), V) if by_dofs else goasc.Dirichlet(0.0, line)
    problem = laplace(V, [bc], load=1)
    assert_covers(solve(problem, problem.u * dx), (0.25**3 + 0.75**3) / 3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.both_layouts
def test_facets_that_only_join_fixed_vertices_stay_free(dim):
    """Such are an inner edge across a corner, and a corner triangle of a free face."""
    msh = [mesh.create_unit_square, mesh.create_unit_cube][dim - 2](WORLD, *[2] * dim)
    V = symbols(msh, 1)[0].ufl_function_space()
    walls = np.concatenate([side(msh, axis, end) for axis in (0, 1) for end in (0, 1)])
    problem = laplace(V, [fem.dirichletbc(0.0, on(V, np.unique(walls)), V)], load=1)
    x, u = nodal_values(solve(problem, problem.u * dx, rtol=0.1).solution.mean())
    on_wall = np.isclose(np.abs(x[:, :2] - 0.5).max(axis=1), 0.5)
    assert np.array_equal(u[:, 0] == 0, on_wall)


def test_a_variable_that_is_frozen_in_a_constant_is_explained():
    msh = mesh.create_unit_square(WORLD, 2, 2)
    u, v, _ = symbols(msh, 1, (2,))
    density = goasc.RandomVariable(msh, stats.lognorm(0.1), name="density")
    weight = fem.Constant(msh, np.float64((0, -9.81 * density)))
    problem = goasc.Problem(inner(u, v) * dx, inner(weight, v) * dx)
    with pytest.raises(ValueError, match=r"into a fem\.Constant.*ufl\.as_vector"):
        solve(problem, goasc.std(problem.u[1] * dx))
    with pytest.warns(UserWarning, match=r"density.*into a fem\.Constant"):
        solve(problem, problem.u[1] * dx)
