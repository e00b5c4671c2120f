"""Seeded problems whose forms were tuned for their elements, by a stabilisation or a reduced rule.

    python stabilised.py [--seeds FIRST LAST]

Transport with an outflow layer has five stabilisations, of which two are inconsistent, as is a
penalty on the boundary. Beams and plates, as thin as a thousandth of their span, integrate their
shear by a reduced rule. The truth is the closed form without the device.
"""

import argparse
import sys

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import basix.ufl
import numpy as np
import ufl
from cases import mean_of, side, symbols
from dolfinx import fem, mesh
from report import COMM, sweep
from scipy import stats
from ufl import div, dot, dx, grad, inner

import dolfinx_goasc as goasc

SECONDS = 20  # for one run
SEEDS = 1000, 1079  # the method was developed on seeds below 1,000
STABILISATIONS = "upwind residual", "blended residual", "least squares", "streamline", "artificial"
KINDS = *STABILISATIONS, "penalty", "beam", "plate"


def layer_integral(k, wind, decay):
    """That of X over (0, 1), where -k X'' + wind X' + decay X = 1 and X vanishes at both ends."""
    root = np.sqrt(wind**2 + 4 * k * decay)
    fast, slow = (wind + root) / (2 * k), -2 * decay / (wind + root)
    ends = np.array([[np.exp(-fast), 1], [1, np.exp(slow)]])
    outflow, inflow = np.linalg.solve(ends, [-1, -1])
    return (1 - outflow * np.expm1(-fast) / fast + inflow * np.expm1(slow) / slow) / decay


def stabilisation(kind, u, v, h, k, wind, reaction, source):
    speed = ufl.sqrt(dot(wind, wind))
    upwind = h / (2 * speed)
    blended = 1 / (4 * k / h**2 + 2 * speed / h)

    def operator(w):
        return -k * div(grad(w)) + dot(wind, grad(w)) + reaction * w

    along = dot(wind, grad(v))
    return {
        "upwind residual": upwind * (operator(u) - source) * along,
        "blended residual": blended * (operator(u) - source) * along,
        "least squares": blended * (operator(u) - source) * operator(v),
        "streamline": upwind * dot(wind, grad(u)) * along,
        "artificial": h * speed / 2 * inner(grad(u), grad(v)),
    }[kind]


def transport(kind, rng, comm):
    dim = int(rng.integers(1, 3))
    cells = int(rng.integers(4, 33 if dim == 1 else 13))
    maker = mesh.create_unit_interval if dim == 1 else mesh.create_unit_square
    msh = maker(comm, *[cells] * dim)
    u, v, x = symbols(msh, int(rng.integers(1, 3)))
    typical = 10 ** rng.uniform(-5 if dim == 1 else -2.5, -1)
    law = stats.uniform(0.7 * typical, 0.6 * typical)
    k = goasc.RandomVariable(msh, law)
    speed, rate = rng.uniform(0.5, 2), 10 ** rng.uniform(-1, 0.5)
    wind, reaction = fem.Constant(msh, speed * np.eye(dim)[0]), fem.Constant(msh, rate)
    source = ufl.sin(ufl.pi * x[1]) if dim == 2 else fem.Constant(msh, 1.0)
    galerkin = k * inner(grad(u), grad(v)) + (dot(wind, grad(u)) + reaction * u - source) * v
    h = ufl.CellDiameter(msh) if rng.random() < 0.7 else ufl.CellVolume(msh) ** (1 / dim)
    residual = (galerkin + stabilisation(kind, u, v, h, k, wind, reaction, source)) * dx
    problem = goasc.Problem(*ufl.system(residual), [goasc.Dirichlet(0.0)])
    across, decay = (1, 0) if dim == 1 else (2 / np.pi, np.pi**2)
    exact = across * mean_of(lambda k: layer_integral(k, speed, rate + decay * k), law)
    return problem, problem.u * dx, exact, f"{dim}D, {cells} cells, diffusivity {typical:.1e}"


def penalised(rng, comm):
    """Diffusion whose boundary value is held by a penalty alone, without Nitsche's terms."""
    dim, cells = int(rng.integers(1, 3)), int(rng.integers(3, 13))
    maker = mesh.create_unit_interval if dim == 1 else mesh.create_unit_square
    msh = maker(comm, *[cells] * dim)
    u, v, x = symbols(msh, int(rng.integers(1, 3)))
    k = goasc.RandomVariable(msh, stats.uniform(1, 1))
    penalty = fem.Constant(msh, 10 ** rng.uniform(1, 4))
    a = k * inner(grad(u), grad(v)) * dx + penalty / ufl.CellDiameter(msh) * u * v * ufl.ds
    problem = goasc.Problem(a, ufl.product([ufl.sin(ufl.pi * x[i]) for i in range(dim)]) * v * dx)
    exact = np.log(2) * (2 / np.pi) ** dim / (dim * np.pi**2)
    return problem, problem.u * dx, exact, f"{dim}D, {cells} cells, weight {penalty.value:.0f}"


def bending(dim, rng, comm):
    """Timoshenko's beam or Reissner and Mindlin's plate, simply supported, under a sine."""
    cells, degree = int(rng.integers(3, 13)), int(rng.integers(1, 3))
    if dim == 1:
        msh = mesh.create_unit_interval(comm, cells)
    else:
        msh = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    parts = [basix.ufl.element("P", msh.basix_cell(), degree, shape=s) for s in (None, (dim,))]
    space = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (w, turn), (v, test_turn) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    typical = 10 ** rng.uniform(-3, -1)
    law = stats.uniform(0.9 * typical, 0.2 * typical)
    thickness = goasc.RandomVariable(msh, law)
    waves = np.pi * rng.integers(1, 4, dim)
    x, wavenumbers = ufl.SpatialCoordinate(msh), fem.Constant(msh, waves)
    load = ufl.product([ufl.sin(wavenumbers[i] * x[i]) for i in range(dim)])
    moment = thickness**3 * (0.7 * ufl.sym(grad(turn)) + 0.3 * div(turn) * ufl.Identity(dim))
    shear = 3.5 * thickness * dot(grad(w) - turn, grad(v) - test_turn)
    a = inner(moment, grad(test_turn)) * dx + shear * dx(degree=2 * degree - 1)
    bcs = [goasc.Dirichlet(0.0, component=0)]
    for axis in range(2) if dim == 2 else ():
        edges = np.union1d(side(msh, axis, 0), side(msh, axis, 1))
        bcs.append(goasc.Dirichlet(0.0, edges, component=(1, 1 - axis)))
    problem = goasc.Problem(a, load * v * dx, bcs)
    square = waves @ waves
    exact = mean_of(lambda t: 1 / (t**3 * square**2) + 1 / (3.5 * t * square), law) / 2**dim
    goal = load * ufl.split(problem.u)[0] * dx
    return problem, goal, exact, f"{cells} cells of degree {degree}, thickness {typical:.1e}"


def tuned_problem(seed, comm=COMM):
    """The problem, goal, exact value, tolerance, seconds, kind and description of one seed."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    if kind in STABILISATIONS:
        problem, goal, exact, text = transport(kind, rng, comm)
    elif kind == "penalty":
        problem, goal, exact, text = penalised(rng, comm)
    else:
        problem, goal, exact, text = bending(1 if kind == "beam" else 2, rng, comm)
    rtol = 10 ** rng.uniform(-3.3, -1.3)
    return problem, goal, exact, rtol, SECONDS, kind, f"{kind}, {text}, {rtol:.0e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=SEEDS)
    first, last = parser.parse_args().seeds
    return sweep("stabilised", tuned_problem, range(first, last + 1), needed=0.95)


if __name__ == "__main__":
    sys.exit(main())
