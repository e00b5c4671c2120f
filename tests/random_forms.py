"""Seeded random UFL expressions on seeded meshes."""

import operator

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_goasc as goasc
from dolfinx_goasc.compatibility import geometry_dofmap

ORDERS = ufl.lt, ufl.gt, ufl.le, ufl.ge
SMOOTH = ufl.sin, ufl.cos, ufl.tanh, ufl.atan, ufl.erf, abs, ufl.sign, operator.neg
PAIRS = operator.add, operator.sub, operator.mul, ufl.min_value, ufl.max_value


def random_mesh(rng, dim, gdim):
    """A box with uneven spacing and shuffled vertices, so that its sides have any local number."""
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    box = create(MPI.COMM_SELF, *[5 - dim] * dim)
    x = box.geometry.x[:, :gdim] ** rng.uniform(0.7, 1.4, gdim) * rng.uniform(0.5, 2, gdim)
    x[:, dim:] = np.sin(2 * x[:, :1])
    cells = rng.permuted(geometry_dofmap(box).astype(np.int64), axis=1)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", box.basix_cell(), 1, shape=(gdim,)))
    mine = slice(None) if MPI.COMM_WORLD.rank == 0 else slice(0)
    # Without ghosts, DOLFINx takes the vertices between the ranks of an interval for its ends.
    ghosts = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(MPI.COMM_WORLD, cells[mine], domain, x[mine] - 0.3, ghosts)


class Expressions:
    """Scalars in position, data, random variables and, on facets, the normal."""

    def __init__(self, rng, msh):
        self.rng, gdim = rng, msh.geometry.dim
        self.y = goasc.RandomVariable(msh, stats.uniform(-1, 2), size=3)
        self.y.value[:] = rng.uniform(-1, 1, 3)
        smooth = fem.Function(fem.functionspace(msh, ("Lagrange", 2, (2,))))
        smooth.interpolate(lambda p: np.sin([3 * p[0] + p[1] + 0.1, 1 - 2 * p.sum(axis=0)]))
        steps = fem.Function(fem.functionspace(msh, ("DG", 0)))
        steps.interpolate(lambda p: np.cos(7 * p.sum(axis=0)))
        x, self.normal = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
        self.leaves = [*x, *self.y, *smooth, smooth[1].dx(gdim - 1), steps, fem.Constant(msh, 0.7)]
        # DOLFINx has exact zeros only where the mesh fills its space.
        self.aligned = gdim == msh.topology.dim

    def pick(self, options):
        return options[int(self.rng.integers(len(options)))]

    def __call__(self, depth, facets=False):
        def inner():
            return self(depth - 1, facets)

        if depth == 0:
            leaf = self.pick(self.leaves + list(self.normal) * facets)
            return self.rng.uniform(-2, 2) * leaf + self.rng.uniform(-0.5, 0.5)
        a = inner()
        match self.rng.integers(8):
            case 0:
                return self.pick(SMOOTH)(a) + 0.37
            case 1 | 2:
                return self.pick(PAIRS)(a, inner())
            case 3:
                return self.pick([ufl.exp(ufl.sin(a)), a / (2 + inner() ** 2), (1 + a * a) ** 0.3])
            case 4:  # the branch that is not taken is not a number
                root = self.pick([ufl.sqrt, ufl.ln, lambda t: t**1.5])(a)
                guarded = ufl.conditional(a > 0.01, self.pick(self.y) * root, inner())
                return self.pick([guarded, guarded, ufl.max_value(root, -0.41)])
            case 5:
                vector = ufl.as_vector([a, inner()])
                return ufl.tr(ufl.outer(vector, ufl.perp(vector) + vector)) / 2
        return ufl.conditional(self.condition(a, inner, facets), inner(), inner())

    def condition(self, a, inner, facets):
        test = self.pick(ORDERS)(a, self.rng.uniform(-0.3, 0.3))
        if facets and self.aligned and self.rng.random() < 0.5:
            return self.pick([*ORDERS, ufl.eq, ufl.ne])(self.pick(self.normal), 0)
        other = self.pick(ORDERS)(inner(), 0.11)
        return self.pick([test, ufl.Not(test), ufl.And(test, other), ufl.Or(test, other)])
