"""Running sums over sampled fields, whose memory does not grow with the samples."""

from itertools import combinations_with_replacement, islice

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ...elements.nodal_form import NodalForm
from ...parallel import total
from ...sparse_grid.indices import Index, multi_index
from ...sparse_grid.polynomials import Array
from ...stochastic.regression import products
from ...stochastic.regressors import Variables
from ...stochastic.sequences import Points

TERMS, DEGREE = 48, 6  # of the field's polynomial: each term takes the memory of a field
POINTS_PER_TERM = 4


class FieldMoments:
    """Sums of u times each term of a polynomial, of u times each goal, and of u².

    Each group of ranks adds the points that it solves, at its local dofs of the ``nodal`` form.

    Attributes:
        gram: The sums of the products of the terms and the goals with each other.
        sums: The (terms + goals + 1, local dofs) others.
    """

    def __init__(self, variables: Variables, goals: int, nodal: NodalForm) -> None:
        self._variables = variables
        self._nodal = nodal
        count = len(variables)
        degrees = (
            np.bincount(chosen, minlength=count)
            for k in range(1, DEGREE + 1)
            for chosen in combinations_with_replacement(range(count), k)
        )
        sizes = [own.count for own in variables]
        possible = (multi_index(own) for own in degrees if (own < sizes).all())
        self._terms: list[Index] = [(), *islice(possible, TERMS - 1)]
        self.gram = np.zeros((len(self._terms) + goals,) * 2)
        self.sums = np.zeros((len(self._terms) + goals + 1, nodal.space.size))

    def add(self, points: Points, fields: Array, goals: Array) -> None:
        """Count the (n, local dofs) fields and (goals, n) goals of points that follow the laws."""
        if not self._nodal.is_same:
            fields = np.array(list(map(self._nodal, fields)))
        tables = self._variables.tables(points, DEGREE + 1)
        rows = np.vstack([products(tables, self._terms, len(points)), goals])
        self.gram += rows @ rows.T
        if fields.size:  # in place, as the product is far larger than a large space's few fields
            blas.dgemm(1.0, fields.T, rows.T, 1.0, self.sums[:-1].T, overwrite_c=True)
        self.sums[-1] += np.einsum("ij,ij->j", fields, fields)

    def totals(self, across: MPI.Intracomm) -> tuple[Array, Array]:
        """Copies of ``gram`` and ``sums``, over all groups. Collective over ``across``."""
        return np.array(total(across, self.gram)), np.array(total(across, self.sums))

    def parts(
        self, gram: Array, sums: Array, goal: int, mean: float, variance: float
    ) -> tuple[list[Array], list[Index], sparse.csr_array]:
        """The sums with the mean and variance fields; some terms; the map to their coefficients.

        One goal's mean and variance, and the linear terms' means, are known better than these
        points show. So the part of u that follows them is corrected.
        """
        count = gram[0, 0]
        used = int(np.clip(count / POINTS_PER_TERM, 1, len(self._terms)))
        rows = [*range(1, min(used, len(self._variables) + 1)), len(self._terms) + goal]
        averages = gram[0, rows] / count
        first = sums[0] / count
        spread = gram[np.ix_(rows, rows)] / count - np.outer(averages, averages)
        mixed = sums[rows] / count - np.outer(averages, first)
        sizes = np.sqrt(gram[rows, rows] / count)
        sizes[sizes == 0] = 1
        shortfall = (np.append(np.zeros(len(rows) - 1), mean) - averages) / sizes
        weights = np.linalg.pinv(spread / np.outer(sizes, sizes), 1e-10, True) @ shortfall / sizes
        own = spread[-1, -1]
        slope = mixed[-1] / own if own > 1e-12 * sizes[-1] ** 2 else 0 * first
        rest = np.maximum(sums[-1] / count - first**2 - slope**2 * own, 0)
        moments = [first + weights @ mixed, rest + slope**2 * variance]
        inverse = np.zeros((used, len(sums) + len(moments)))
        inverse[:, :used] = np.linalg.pinv(gram[:used, :used], 1e-10, hermitian=True)
        return [*sums, *moments], self._terms[:used], sparse.csr_array(inverse)
