"""A first guess from earlier solutions, for matrices whose Galerkin projection may be singular."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..parallel import total

KEPT = 20  # solutions
NEW = 1e-11  # an image adds nothing if no more than this share of it lies outside the others


class Recycling:
    """The combination with the least residual. A vector is this rank's entries. Collective."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._solutions: list[Array] = []
        self._waiting: list[Array] = []  # those that the pairs lack
        self._pairs: list[tuple[Array, Array]] = []  # directions, with orthonormal images

    def add(self, solution: Array) -> None:
        """Keep a solution, in place of the oldest if there is no room."""
        self._solutions = [*self._solutions, solution][-KEPT:]
        if len(self._pairs) < 2 * KEPT:
            self._waiting.append(solution)

    def forget_images(self) -> None:
        """Note that the matrix has changed."""
        self._pairs = []
        self._waiting = list(self._solutions)

    def guess(self, side: Array, times: Callable[[Array], Array]) -> Array:
        """The guess for a right-hand side, where ``times`` gives a product with the matrix."""
        while self._waiting:
            solution = self._waiting.pop()
            self._extend(solution, times(solution))
        guess = np.zeros_like(side)
        for direction, image in self._pairs:
            weight = total(self._comm, image @ side)
            guess += weight * direction
            side = side - weight * image
        return guess

    def _extend(self, direction: Array, image: Array) -> None:
        """One step of Gram and Schmidt's method, in its modified form."""
        before = total(self._comm, image @ image)
        for other, of_other in self._pairs:
            weight = total(self._comm, of_other @ image)
            direction = direction - weight * other
            image = image - weight * of_other
        if (after := total(self._comm, image @ image)) > NEW**2 * before:
            self._pairs.append((direction / np.sqrt(after), image / np.sqrt(after)))
