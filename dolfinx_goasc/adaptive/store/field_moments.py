"""Running sums over sampled solutions, whose memory does not grow with the samples."""

from dataclasses import dataclass
from itertools import combinations_with_replacement, islice

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ...arrays import Array
from ...equations.protocols import Expansion
from ...parallel import total
from ...sparse_grid.indices import Index, multi_index
from ...stochastic.sampling.regression import products
from ...stochastic.sampling.regressors import Variables
from ...stochastic.sequences import Points

TERMS, DEGREE = 48, 6  # of the solution's polynomial: each term takes the memory of a field
POINTS_PER_TERM = 4


class FieldMoments:
    """Sums of u times each term of a polynomial, of u times each goal, and of u².

    Each group of ranks adds the points that it solves, at its ``size`` local values.

    Attributes:
        gram: The sums of the products of the terms and the goals with each other.
        sums: The (terms + goals + 1, size) others.
    """

    def __init__(self, variables: Variables, goals: int, size: int) -> None:
        self._variables = variables
        count = len(variables)
        degrees = (
            np.bincount(chosen, minlength=count)
            for k in range(1, DEGREE + 1)
            for chosen in combinations_with_replacement(range(count), k)
        )
        limits = [variable.count for variable in variables]
        possible = (multi_index(term) for term in degrees if (term < limits).all())
        self._terms: list[Index] = [(), *islice(possible, TERMS - 1)]
        self.gram = np.zeros((len(self._terms) + goals,) * 2)
        self.sums = np.zeros((len(self._terms) + goals + 1, size))

    def add(self, points: Points, fields: Array, goals: Array) -> None:
        """Count the (n, size) fields and (goals, n) goals of points that follow the laws."""
        tables = self._variables.tables(points, DEGREE + 1)
        rows = np.vstack([products(tables, self._terms, len(points)), goals])
        self.gram += rows @ rows.T
        if fields.size:  # in place, as the product is far larger than a large space's few fields
            blas.dgemm(1.0, fields.T, rows.T, 1.0, self.sums[:-1].T, overwrite_c=True)
        self.sums[-1] += np.einsum("ij,ij->j", fields, fields)

    def totals(self, across: MPI.Intracomm) -> "Totals":
        """A copy of the sums, over all groups. Collective over ``across``."""
        return Totals(
            variables=self._variables,
            terms=self._terms,
            gram=np.array(total(across, self.gram)),
            sums=np.array(total(across, self.sums)),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Totals:
    """The sums of ``FieldMoments`` over all groups, at one time."""

    variables: Variables
    terms: list[Index]
    gram: Array
    sums: Array

    def expansion(self, goal: int, mean: float, variance: float) -> Expansion:
        """The least-squares polynomial. Its rows are the sums, and the mean and variance fields.

        One goal's mean and variance, and the linear terms' means, are known better than these
        points show. So the part of u that follows them is corrected.
        """
        gram = self.gram
        sums = self.sums
        count = gram[0, 0]
        used = int(np.clip(count / POINTS_PER_TERM, 1, len(self.terms)))
        rows = [*range(1, min(used, len(self.variables) + 1)), len(self.terms) + goal]
        averages = gram[0, rows] / count
        average_field = sums[0] / count
        covariance = gram[np.ix_(rows, rows)] / count - np.outer(averages, averages)
        with_field = sums[rows] / count - np.outer(averages, average_field)
        sizes = np.sqrt(gram[rows, rows] / count)
        sizes[sizes == 0] = 1
        shortfall = (np.append(np.zeros(len(rows) - 1), mean) - averages) / sizes
        inverse = np.linalg.pinv(covariance / np.outer(sizes, sizes), 1e-10, hermitian=True)
        mean_field = average_field + (inverse @ shortfall / sizes) @ with_field

        of_goal = covariance[-1, -1]
        slope = np.zeros_like(average_field)
        if of_goal > 1e-12 * sizes[-1] ** 2:
            slope = with_field[-1] / of_goal
        unexplained = np.maximum(sums[-1] / count - average_field**2 - slope**2 * of_goal, 0)
        fields = [*sums, mean_field, unexplained + slope**2 * variance]

        to_coefficients = np.zeros((used, len(fields)))
        to_coefficients[:, :used] = np.linalg.pinv(gram[:used, :used], 1e-10, hermitian=True)
        return Expansion(
            rows=fields,
            basis=self.variables.basis(self.terms[:used]),
            to_coefficients=sparse.csr_array(to_coefficients),
        )
