"""The planar Fourier modes of Eigel, Gittelson, Schwab and Zander."""

from itertools import count, islice

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from scipy import stats
from ufl.core.expr import Expr

from ..expressions.sums import tree_sum
from ..model.variables import RandomVariable

AMPLITUDE = 0.547  # the published value: all modes together stay below 0.9


def fourier_field(mesh: Mesh, terms: int, name: str = "y") -> Expr:
    """The field 1 + Σ 0.547 m⁻² cos(2π i x₁) cos(2π j x₂) y_m, with y_m uniform on [-1, 1].

    The wave numbers (i, j) run through (0, 1), (1, 0), (0, 2), (1, 1), (2, 0) and so on.

    Example:
        >>> square = goasc.unit_square(MPI.COMM_SELF)
        >>> field = goasc.fourier_field(square, terms=2)
        >>> round(fem.assemble_scalar(fem.form(field * dx)), 6)  # at the medians
        1.0
    """
    if mesh.geometry.dim != 2:
        raise ValueError("The Fourier modes are planar: they need a two-dimensional mesh.")
    x = ufl.SpatialCoordinate(mesh)
    y = RandomVariable(mesh, stats.uniform(-1, 2), terms, name)
    waves = islice(((i, order - i) for order in count(1) for i in range(order + 1)), terms)
    modes = [
        AMPLITUDE / m**2 * ufl.cos(2 * np.pi * i * x[0]) * ufl.cos(2 * np.pi * j * x[1]) * y[m - 1]
        for m, (i, j) in enumerate(waves, start=1)
    ]
    return 1 + tree_sum(modes)
