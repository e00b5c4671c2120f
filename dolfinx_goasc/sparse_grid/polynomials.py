"""Polynomials in one variable: orthonormal families and Lagrange bases."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class Polynomials:
    """The orthonormal family with ``t p[k] = b[k] p[k+1] + a[k] p[k] + b[k-1] p[k-1]``."""

    a: Array
    b: Array

    @classmethod
    def legendre(cls, count: int) -> "Polynomials":
        """For the uniform law on [-1, 1]."""
        k = np.arange(1.0, count + 1)
        return cls(np.zeros(count), k / np.sqrt(4 * k * k - 1))

    @classmethod
    def hermite(cls, count: int) -> "Polynomials":
        """For the standard normal law."""
        return cls(np.zeros(count), np.sqrt(np.arange(1.0, count + 1)))

    @classmethod
    def of_measure(cls, points: Array, weights: Array, count: int) -> "Polynomials":
        """For a discrete probability measure, by the Stieltjes procedure."""
        a = np.zeros(count)
        b = np.zeros(count)
        before = np.zeros_like(points)
        current = np.sqrt(weights)
        for k in range(count):
            following = points * current - b[k - 1] * before
            a[k] = following @ current
            following -= a[k] * current
            b[k] = np.linalg.norm(following)
            before = current
            current = following / b[k]
        return cls(a, b)

    def __call__(self, t: Array, count: int) -> Array:
        """Values of the first ``count`` polynomials, of shape (count, len(t))."""
        values = np.ones((count, len(t)))
        for k in range(count - 1):
            lower = self.b[k - 1] * values[k - 1] if k else 0.0
            values[k + 1] = ((t - self.a[k]) * values[k] - lower) / self.b[k]
        return values

    def gauss(self, count: int) -> tuple[Array, Array]:
        """Nodes and weights of the Gauss rule with ``count`` nodes."""
        nodes = linalg.eigvalsh_tridiagonal(self.a[:count], self.b[: count - 1])
        # Christoffel's formula keeps the tiny outer weights accurate; eigenvectors do not.
        return nodes, 1 / np.sum(self(nodes, count) ** 2, axis=0)


def lagrange(nodes: Array, t: Array) -> Array:
    """Values of the nodes' Lagrange polynomials, of shape (len(t), len(nodes))."""
    values = np.empty((len(t), len(nodes)))
    for j, node in enumerate(nodes):
        others = np.delete(nodes, j)
        values[:, j] = np.prod((t[:, None] - others) / (node - others), axis=1)
    return values
