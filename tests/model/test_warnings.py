"""Valid input that is probably a mistake gets a warning, and its innocent neighbours get none."""

import gc
import weakref

import pytest
import ufl
from cases import diffusion, symbols
from dolfinx import fem, mesh
from scipy import stats
from small_problems import WORLD, solve
from ufl import dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.model.variables import Alias

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def line():
    return mesh.create_unit_interval(WORLD, 4)


def run(msh, coefficient, bcs=None):
    u, v, _ = symbols(msh, 2)
    problem = diffusion(coefficient, u, v, v * dx)
    if bcs is not None:
        problem = goasc.Problem(problem.a, problem.L, bcs(u.ufl_function_space()))
    return solve(problem, problem.u * dx, rtol=1e-2)


def test_a_frozen_variable_is_named_even_after_it_is_gone():
    msh = line()
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.x.array[:] = goasc.RandomVariable(msh, stats.uniform(1, 1), name="kappa").value
    gc.collect()
    with pytest.warns(UserWarning, match=r"'kappa' ~ uniform\(1, 1\)"):
        assert run(msh, k).value == pytest.approx(1 / 12 / 1.5)


def test_variables_in_conditions_on_other_meshes_or_of_past_runs_are_no_mistake():
    msh, _other = line(), goasc.RandomVariable(line(), stats.norm())

    def bcs(space):
        dofs = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
        return [fem.dirichletbc(goasc.RandomVariable(msh, stats.norm()), dofs, space)]

    goasc.RandomVariable(msh, stats.uniform(5, 1), name="k")  # as in a notebook's cell, run twice
    for low in (1, 2):
        assert (
            len(run(msh, goasc.RandomVariable(msh, stats.uniform(low, 1), name="k"), bcs).names)
            == 2
        )
        gc.collect()


def test_the_list_of_variables_keeps_no_mesh_alive():
    msh = line()
    goasc.RandomVariable(msh, stats.norm())
    domain = weakref.ref(msh.ufl_domain())
    del msh
    assert domain() is None


def test_a_newton_step_is_solved_as_it_stands_with_a_warning():
    _, v, _ = symbols(line(), 2)
    uh, zero = fem.Function(v.ufl_function_space()), fem.Function(v.ufl_function_space())

    def step(F):
        problem = goasc.Problem(ufl.derivative(F, uh), -F, [goasc.Dirichlet(0.0)])
        return solve(problem, problem.u * dx).value

    with pytest.warns(UserWarning, match="not the nonlinear equation.*NonlinearProblem"):
        assert step(((1 + uh**2) * inner(grad(uh), grad(v)) - v) * dx) == pytest.approx(1 / 12)
    assert step(((1 + zero**2) * inner(grad(uh), grad(v)) - v) * dx) == pytest.approx(1 / 12)
    energy = (uh.dx(0) ** 2 / 2 + zero * uh**2 - uh) * dx
    assert step(ufl.derivative(energy, uh, v)) == pytest.approx(1 / 12)


def test_repr_shows_name_and_law_and_changes_nothing_in_ufl():
    msh = line()
    k = goasc.RandomVariable(msh, stats.lognorm(0.3, scale=2), size=3, name="it's\nk")
    assert repr(k).endswith(""" "it's\\nk" ~ lognorm(0.3, scale=2), size=3>""")
    assert "Normal(mu=1.0, sigma=2.0)" in repr(
        goasc.RandomVariable(msh, stats.Normal(mu=1, sigma=2))
    )
    twins = Alias(msh.ufl_domain(), k._cpp_object), ufl.Constant(msh, (3,), k.count())
    assert len({k, *twins}) == 1

    def signature(*names):
        a, b = (goasc.RandomVariable(msh, stats.norm(), name=name) for name in names)
        assert a != b
        return ((a * b + a) * dx(msh)).signature()

    # UFL compares counts as text, so keep clear of a power of ten.
    while str(fem.Constant(msh, 0.0).count()).startswith("9"):
        pass
    assert signature("a", "b") == signature("b", "a") == signature("a", "a")
