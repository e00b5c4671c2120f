"""Which points, weights and polynomials? Needs NumPy and SciPy only."""

from .grid import SparseGrid
from .indices import margin, multi_index, reduced_margin
from .nodes import Axis

__all__ = ["Axis", "SparseGrid", "margin", "multi_index", "reduced_margin"]
