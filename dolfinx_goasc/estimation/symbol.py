"""The exponentials that a system with constant coefficients admits along one direction.

Along a line with coordinate s, the field v exp(λs) solves the homogeneous system if S(λ) v = 0. The
symbol S is a matrix of polynomials of degree at most two. The imaginary part of a root λ is a
wavenumber, and its real part is the rate at which a layer decays.

Constraints, as in flow or in curl-curl, make the leading matrix singular. An eigenvalue solver
would turn their infinite roots into large finite ones, which look like thin layers. So the
determinant is expanded, and the coefficients that cancel are set to zero.
"""

import numpy as np

from ..arrays import Array

CANCELLED = 1e-13  # of the sum of a coefficient's absolute terms: less is rounding error


def exponents(symbol: Array) -> np.ndarray:
    """The roots of det S(λ) at each of n sites.

    Args:
        symbol: The (n, m, m, 3) coefficients of 1, λ and λ².

    Returns:
        The (n, 2m) complex roots. Zeros fill the places of those that a site lacks.
    """
    largest = np.abs(symbol).max(axis=(2, 3), keepdims=True)
    coefficients, terms = _determinant(symbol / np.where(largest > 0, largest, 1))
    coefficients[np.abs(coefficients) <= CANCELLED * terms] = 0
    return _roots(coefficients)


def _determinant(symbol: Array) -> tuple[Array, Array]:
    """The (n, 2m + 1) coefficients of the determinant, and the sums of their absolute terms.

    Laplace's expansion takes the rows in turn. It keeps the minor of each set of columns.
    """
    count, size = symbol.shape[:2]
    one = np.zeros((2, 2 * size + 1, count))
    one[:, 0] = 1
    minors = {frozenset[int](): one}
    for row in range(size):
        larger: dict[frozenset[int], Array] = {}
        for column, power in np.argwhere(symbol[:, row].any(axis=0)):
            entry = symbol[:, row, column, power]
            for columns, minor in minors.items():
                if column in columns:
                    continue
                sign = (-1) ** sum(other > column for other in columns)
                factors = np.array([sign * entry, np.abs(entry)])
                target = larger.setdefault(columns | {column}, np.zeros_like(one))
                target[:, power:] += factors[:, None] * minor[:, : 2 * size + 1 - power]
        minors = larger
    coefficients, terms = minors.get(frozenset(range(size)), np.zeros_like(one))
    return coefficients.T, terms.T


def _roots(coefficients: Array) -> np.ndarray:
    """The nonzero roots of (n, d + 1) polynomials in rising powers, as (n, d) with zeros."""
    count, length = coefficients.shape
    roots = np.zeros((count, length - 1), dtype=complex)
    nonzero = coefficients != 0
    lowest = nonzero.argmax(axis=1)
    highest = length - 1 - nonzero[:, ::-1].argmax(axis=1)
    degrees = np.where(nonzero.any(axis=1), highest - lowest, 0)
    for degree in np.unique(degrees[degrees > 0]):
        sites = np.flatnonzero(degrees == degree)
        falling = coefficients[sites[:, None], highest[sites, None] - np.arange(degree + 1)]
        roots[sites, :degree] = _monic_roots(falling[:, 1:] / falling[:, :1])
    return roots


def _monic_roots(lower: Array) -> np.ndarray:
    """The roots of polynomials with leading coefficient one, given the (n, d) others, falling."""
    count, degree = lower.shape
    if degree == 2:  # the scalar case, for which the formula is far faster
        half = lower[:, :1] / 2
        return -half + np.sqrt(half**2 - lower[:, 1:] + 0j) * np.array([-1, 1])
    companion = np.zeros((count, degree, degree))
    companion[:, 0] = -lower
    companion[:, np.arange(1, degree), np.arange(degree - 1)] = 1
    return np.linalg.eigvals(companion)
