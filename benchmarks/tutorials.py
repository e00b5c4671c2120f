"""Models in the manner of DOLFINx's tutorials, on meshes of any size. A truth may be unknown."""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import basix.ufl
import numpy as np
import ufl
from cases import facet_measure, mean_of, side, symbols
from dolfinx import fem, mesh
from scipy import stats
from ufl import div, dot, dx, grad, inner, sym

import dolfinx_goasc as goasc


def mixed(msh, *parts):
    """The trial and test functions of parts, each given by its family, degree and shape."""
    elements = [basix.ufl.element(name, msh.basix_cell(), p, shape=s) for name, p, s in parts]
    space = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    return ufl.TrialFunctions(space), ufl.TestFunctions(space)


def duct(comm, cells=12, dim=3):
    """Stokes flow through a porous packing, under a unit fall in pressure. The goal is the flux."""
    maker = mesh.create_unit_cube if dim == 3 else mesh.create_unit_square
    msh = maker(comm, *[cells] * dim)
    (u, p), (v, q) = mixed(msh, ("P", 2, (dim,)), ("P", 1, None))
    laws = stats.uniform(1, 1), stats.uniform(0, 20)
    viscosity, drag = (goasc.RandomVariable(msh, law) for law in laws)
    a = (viscosity * inner(grad(u), grad(v)) + drag * dot(u, v) - p * div(v) - q * div(u)) * dx
    walls = np.unique(np.hstack([side(msh, axis, at) for axis in range(1, dim) for at in (0, 1)]))
    inlet = facet_measure(msh, side(msh, 0, 0))(1)
    problem = goasc.Problem(a, v[0] * inlet, [goasc.Dirichlet((0.0,) * dim, walls, component=0)])
    squares = np.square(np.meshgrid(*[np.pi * np.arange(1, 400, 2)] * (dim - 1)))

    def flux(viscosity, drag):
        return np.sum((8 / squares).prod(axis=0) / (viscosity * squares.sum(axis=0) + drag))

    return problem, ufl.split(problem.u)[0][0] * dx, mean_of(flux, *laws, n=8)


def seepage(comm, cells=12):
    """Poisson's equation in mixed form."""
    msh = mesh.create_unit_cube(comm, cells, cells, cells)
    (flux, p), (test_flux, q) = mixed(msh, ("RT", 1, None), ("DG", 0, None))
    k = goasc.RandomVariable(msh, stats.uniform(1, 1))
    source = ufl.product([ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(msh)])
    a = (dot(flux, test_flux) / k - p * div(test_flux) - q * div(flux)) * dx
    problem = goasc.Problem(a, -source * q * dx)
    return problem, ufl.split(problem.u)[1] * dx, np.log(2) * 8 / (3 * np.pi**5)


def streamlines(comm, cells=32, degree=1, dim=2):
    """Transport with streamline diffusion."""
    maker = mesh.create_unit_cube if dim == 3 else mesh.create_unit_square
    msh = maker(comm, *[cells] * dim)
    u, v, _ = symbols(msh, degree)
    k = goasc.RandomVariable(msh, stats.uniform(0.007, 0.006))
    wind = ufl.as_vector((1, 0.5, 0)[:dim])
    upwind = ufl.CellDiameter(msh) / (2 * np.hypot(1, 0.5)) * dot(wind, grad(v))
    residual = dot(wind, grad(u)) - 1
    F = (k * inner(grad(u), grad(v)) + residual * v + (residual - k * div(grad(u))) * upwind) * dx
    problem = goasc.Problem(*ufl.system(F), [goasc.Dirichlet(0.0)])
    return problem, problem.u * dx, None


def thin_plate(comm, cells=50):
    """Reissner and Mindlin's, clamped, with a reduced rule for the shear."""
    msh = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    (w, turn), (v, test_turn) = mixed(msh, ("S", 2, None), ("S", 2, (2,)))
    h = goasc.RandomVariable(msh, stats.uniform(9e-4, 2e-4))
    moment = 2.1e5 * h**3 / 10.92 * (0.7 * sym(grad(turn)) + 0.3 * div(turn) * ufl.Identity(2))
    shear = 2.1e5 * h / 3.12 * dot(grad(w) - turn, grad(v) - test_turn)
    a = inner(moment, sym(grad(test_turn))) * dx + shear * dx(degree=2)
    bcs = [goasc.Dirichlet(0.0, component=0), goasc.Dirichlet((0.0, 0.0), component=1)]
    problem = goasc.Problem(a, -0.0152 * v * dx, bcs)
    return problem, ufl.split(problem.u)[0] * dx, None
