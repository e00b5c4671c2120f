"""What the theory does not cover is refused, with the term that is the reason."""

from mpi4py import MPI

import cases
import numpy as np
import pytest
import ufl
from cases import UNIFORM
from certify_problems import mapped_square, solve_quietly, square
from dolfinx import mesh
from scipy import stats
from ufl import ds, dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.certification.recognition import recognise
from dolfinx_goasc.expressions.graph import Node

WORLD = MPI.COMM_WORLD


class Poisson:
    """A problem that can be certified, until one of its parts is changed."""

    def __init__(self):
        self.msh, self.u, self.v, self.x = square(degree=1)
        self.y = self.random(UNIFORM, size=3)
        self.tagged = cases.cell_measure(self.msh, lambda x: 1 + (x[0] > 0.5))(1)

    def random(self, law, **options):
        return goasc.RandomVariable(self.msh, law, **options)

    def result(self, k=1.0, extra=0, f=1.0, goal=lambda w: w * dx, boundary=0.0):
        a = inner(k * grad(self.u), grad(self.v)) * dx + extra
        problem = goasc.Problem(a, f * self.v * dx, bcs=[goasc.Dirichlet(boundary)])
        return solve_quietly(problem, goal(problem.u), max_iterations=1)


def spot(x, radius):
    """An indicator that lies between all vertices and quadrature points."""
    return cases.indicator((x[0] - 0.3931) ** 2 + (x[1] - 0.2987) ** 2 < radius**2)


REFUSED = [
    ("operator has a reaction term", lambda p: {"extra": p.u * p.v * dx}),
    ("operator has an advection term", lambda p: {"extra": p.u.dx(0) * p.v * dx}),
    ("operator has a Robin", lambda p: {"extra": p.u * p.v * ds}),
    ("anisotropic", lambda p: {"k": ufl.as_matrix([[1, 0], [0, 2]])}),
    ("anisotropic", lambda p: {"k": ufl.as_matrix([[2, 1], [1, 2]])}),
    (
        "cross term",
        lambda p: {"extra": (p.u.dx(0) * p.v.dx(1) + p.u.dx(1) * p.v.dx(0)) / 3 * p.tagged},
    ),
    ("goal's term .* is not linear", lambda p: {"goal": lambda w: w**2 * dx}),
    ("goal's term .* is not linear", lambda p: {"goal": lambda w: abs(w) * dx}),
    ("not linear in its integral", lambda p: {"goal": lambda w: goasc.integral(w * dx) ** 2}),
    ("goal takes a gradient on the boundary", lambda p: {"goal": lambda w: w.dx(0) * p.x[0] * ds}),
    ("load's term .* a quantity of the mesh", lambda p: {"f": ufl.CellDiameter(p.msh)}),
    ("Dirichlet value exactly", lambda p: {"boundary": p.x[0] ** 2}),
    ("Dirichlet value exactly", lambda p: {"boundary": p.y[0] * p.y[1] * p.y[2]}),
    (
        "Dirichlet value exactly",
        lambda p: {"boundary": 1 + ufl.max_value(0, 1 - 1e19 * (p.x[0] - 0.335) ** 2)},
    ),
    ("Dirichlet value exactly", lambda p: {"boundary": 1 + ufl.exp(-1e12 * (p.x[0] - 0.335) ** 2)}),
    ("Dirichlet value exactly", lambda p: {"boundary": 1 + ufl.exp(-1e12 * (p.y[0] - 0.335) ** 2)}),
    ("Dirichlet value has a kink", lambda p: {"boundary": ufl.max_value(p.y[0], -0.99999)}),
    ("proven positive", lambda p: {"k": p.random(stats.norm(1, 0.01))}),
    ("proven positive", lambda p: {"k": 1 - 2 * spot(p.x, 1e-5)}),
    ("may be infinite", lambda p: {"k": p.random(stats.gamma(1))}),
    (
        "too narrow to integrate",
        lambda p: {"f": p.x[0] ** -0.2 + 1e13 * ufl.exp(-1e26 * (p.x[0] - 0.01) ** 2)},
    ),
    (
        "load has a branch .* no bounds",
        lambda p: {"f": spot(p.x, 1e-12) * ufl.ln(p.x[0] - 0.3) ** 2},
    ),
    ("load has .* a peak", lambda p: {"f": ufl.exp(-1e10 * (p.y[0] + p.y[1] - 0.31) ** 2)}),
    ("load has .* a peak", lambda p: {"f": 1 / (1 + 1e12 * (p.y[0] + p.y[1] - 0.31) ** 2)}),
    (
        "load has a branch",
        lambda p: {"f": cases.indicator(*(y > 0.9 for y in p.random(UNIFORM, size=9)))},
    ),
    (
        "load has a branch",
        lambda p: {"f": ufl.sign(p.y[0] + p.y[1] - 0.3) - ufl.sign(p.y[0] + p.y[1] - 0.300001)},
    ),
    (
        "coefficient has a branch",
        lambda p: {"k": 1 + cases.indicator(abs(p.y[0] + p.y[1] - 0.31) < 1e-7)},
    ),
    (
        "goal has a branch",
        lambda p: {
            "goal": lambda w: (
                w * dx + cases.indicator(abs(ufl.FacetNormal(p.msh)[0] * p.y[0] - 0.3) < 1e-6) * ds
            )
        },
    ),
    ("over the cells do not settle", lambda p: {"f": (p.x[0] ** 2 + (p.x[1] - 0.5) ** 2) ** -0.7}),
]


@pytest.mark.parametrize(("message", "change"), REFUSED)
def test_a_term_outside_the_theory_is_named(message, change):
    poisson = Poisson()
    result = poisson.result(**change(poisson))
    with pytest.raises(ValueError, match=f"cannot be certified: .*{message}"):
        goasc.certify(result)


def test_a_branch_that_is_never_taken_is_no_reason_to_refuse():
    p = Poisson()
    k = ufl.max_value(1 + p.y[0] * p.y[1] / 2, 0.1) + abs(p.x[0])
    assert goasc.certify(p.result(k=k)).lower > 0


def test_dirichlet_values_count_for_what_they_are_on_the_facets():
    p = Poisson()
    wave = ufl.exp(p.y[0]) * ufl.sin(ufl.pi * p.x[0]) * ufl.sin(ufl.pi * p.x[1])
    bounds = goasc.certify(p.result(boundary=1 + wave))
    assert bounds.lower <= 1 + cases.SQUARE_TORSION <= bounds.upper


@pytest.mark.parametrize("node", [Node("formula", value=0), Node("gamma", (Node("x", value=0),))])
def test_an_unknown_leaf_or_operation_is_refused(node):
    p = Poisson()
    model = p.result()._origin().context.model
    terms = model.load[0].terms
    terms |= dict.fromkeys(terms, node)
    with pytest.raises(ValueError, match=f"the load holds a {node.op}, .* Write it in UFL"):
        recognise(model)


def test_a_curved_surface_is_refused():
    msh = mapped_square(lambda x: np.column_stack([x, 1e-3 * x[:, 0] ** 2]))
    u, v, _ = cases.symbols(msh, 1)
    problem = cases.diffusion(1.0, u, v, v * dx)
    with pytest.raises(ValueError, match="curved surface"):
        goasc.certify(solve_quietly(problem, problem.u * dx, max_iterations=1))


def test_vectors_and_intervals_are_refused():
    problem, _, _ = cases.elasticity(WORLD, degree=1)
    with pytest.raises(ValueError, match="only scalar diffusion"):
        goasc.certify(solve_quietly(problem, problem.u[0] * dx, max_iterations=1))
    u, v, _ = cases.symbols(mesh.create_unit_interval(WORLD, 8), 1)
    problem = cases.diffusion(1.0, u, v, v * dx)
    with pytest.raises(ValueError, match="triangles"):
        goasc.certify(solve_quietly(problem, problem.u * dx, max_iterations=1))


def test_a_loaded_result_is_certified_after_a_resume(shared_path):
    problem, goal, exact = cases.field_units(WORLD)
    solve_quietly(problem, goal, rtol=1e-2, checkpoint=shared_path / "run")
    with pytest.raises(ValueError, match="Resume from the file"):
        goasc.certify(goasc.load(shared_path / "run", WORLD))
    bounds = goasc.certify(solve_quietly(problem, goal, rtol=1e-2, checkpoint=shared_path / "run"))
    assert bounds.lower <= exact <= bounds.upper
    with pytest.raises(TypeError, match="result of solve"):
        goasc.certify(problem)


@pytest.mark.parallel
@pytest.mark.parametrize("message", ["proven positive", "Dirichlet value exactly"])
@pytest.mark.both_layouts
def test_a_fault_in_one_cell_is_refused_on_every_rank(message):
    p = Poisson()
    bump = ufl.sin(99 * ufl.max_value(0, 0.01 - abs(p.x[0] - 0.1))) * (1 - p.x[1])
    change = {"k": 1 - 2 * spot(p.x, 1e-5)} if "positive" in message else {"boundary": bump}
    result = p.result(**change)
    with pytest.raises(ValueError, match=message):
        goasc.certify(result)
