"""Frames and shells whose shear has a reduced rule, against closed forms."""

import basix.ufl
import numpy as np
import pytest
import tutorials
import ufl
from cases import mean_of
from dolfinx import mesh
from scipy import stats
from small_problems import WORLD, assert_covers, solve
from ufl import dot, ds, dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.compatibility import interpolate_geometry
from dolfinx_goasc.expressions.scaling import power_of_size

pytestmark = pytest.mark.parallel


def thickness_law(typical):
    return stats.uniform(0.9 * typical, 0.2 * typical)


@pytest.mark.parametrize("typical", [1e-1, 1e-2])
def test_a_frame_of_timoshenko_beams(typical):
    """An L of unit legs is clamped at one end, and loaded out of its plane at the other."""
    steps = np.linspace(0, 1, 4)
    points = np.array([(t, 0, 0) for t in steps] + [(1, t, 0) for t in steps[1:]])
    cells = np.arange(6)[:, None] + [0, 1]
    mine = slice(None if WORLD.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(3,)))
    msh = mesh.create_mesh(WORLD, cells[mine], domain, points[mine])
    (u, turn), (v, test_turn) = tutorials.mixed(msh, ("P", 1, (3,)), ("P", 1, (3,)))
    h = goasc.RandomVariable(msh, thickness_law(typical))
    along = ufl.Jacobian(msh)[:, 0] / ufl.CellVolume(msh)

    def strain(u, turn):
        return grad(u) * along + ufl.cross(along, turn)

    a = h**4 * dot(grad(turn) * along, grad(test_turn) * along) * dx
    a += h**2 * dot(strain(u, turn), strain(v, test_turn)) * dx(degree=1)
    root = mesh.locate_entities_boundary(msh, 0, lambda x: x[0] < 1e-9)
    problem = goasc.Problem(a, v[2] * ds, [goasc.Dirichlet(0.0, root)])
    exact = mean_of(lambda h: 5 / (3 * h**4) + 2 / h**2, thickness_law(typical))
    assert_covers(solve(problem, problem.u[2] * ds, rtol=1e-3), exact)


@pytest.mark.slow
def test_a_curved_shell():
    """A quarter of a cylinder is clamped along one edge, and bent by a moment on the other."""
    points = np.indices((7, 3)).reshape(2, -1).T * [np.pi / 12, 0.25]
    squares = np.arange(21).reshape(7, 3)[:-1, :-1].ravel()
    cells = np.vstack([squares[:, None] + corners for corners in ([0, 3, 4], [0, 4, 1])])
    mine = slice(None if WORLD.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    msh = mesh.create_mesh(WORLD, cells[mine], domain, np.pad(points, [(0, 0), (0, 1)])[mine])
    msh = interpolate_geometry(msh, 3)
    angle, width, _ = msh.geometry.x.T.copy()
    msh.geometry.x[:] = np.column_stack([np.cos(angle), np.sin(angle), width])
    (u, turn), (v, test_turn) = tutorials.mixed(msh, ("P", 2, (3,)), ("P", 2, (3,)))
    h = goasc.RandomVariable(msh, thickness_law(2e-2))
    n = ufl.CellNormal(msh)
    plane = ufl.Identity(3) - ufl.outer(n, n)

    def strain(u, turn):
        turning = ufl.as_matrix(
            [[0, -turn[2], turn[1]], [turn[2], 0, -turn[0]], [-turn[1], turn[0], 0]]
        )
        return (grad(u) - turning) * plane

    a = h**3 * inner(grad(turn), grad(test_turn)) * dx
    a += h * inner(strain(u, turn), strain(v, test_turn)) * dx(degree=2)
    root = mesh.locate_entities_boundary(msh, 1, lambda x: np.abs(x[1]) < 1e-9)
    tip = mesh.locate_entities_boundary(msh, 1, lambda x: np.abs(x[0]) < 1e-9)
    at_tip = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, tip, 1))(1)
    problem = goasc.Problem(a, test_turn[2] * at_tip, [goasc.Dirichlet(0.0, root)])
    exact = 0.5 * mean_of(lambda h: -1 / h**3, thickness_law(2e-2))
    result = solve(problem, problem.u[1] * at_tip, rtol=1e-2)
    assert_covers(result, exact)


def test_a_direction_has_no_size():
    msh = mesh.create_unit_square(WORLD, 1, 1)
    J, h = ufl.Jacobian(msh), ufl.CellDiameter(msh)
    tangent = J[:, 0] / ufl.sqrt(dot(J[:, 0], J[:, 0]))
    powers = {tangent[0]: 0, h**2 / ufl.CellVolume(msh): 0, h * tangent[1]: 1, ufl.det(J): 2}
    assert {expr: power_of_size(expr) for expr in powers} == powers
    for mixed in (1 + h, ufl.tanh(h), ufl.conditional(h < 1, 1, 0)):
        assert np.isnan(power_of_size(mixed))
