"""A run's results as a header and arrays that do not depend on the number of ranks, and back."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..parallel import bcast
from ..sparse_grid import storage
from ..sparse_grid.basis import Basis
from ..stochastic.copula import Copula
from .archive import CACHE, Arrays, is_mesh
from .surrogate import Surrogate

SPREAD = "nodes", "fields", "first_centres", "geometry"  # read by one rank only, as the meshes are


def encode(results: Sequence[Any]) -> tuple[dict[str, Any], Arrays]:
    """The header and arrays of a run's results. Collective over the ranks of their solution."""
    first = results[0]
    header, arrays = first._handover.stored.encode()
    of_goals = []
    for k, result in enumerate(results):
        of_goals.append(_goal_header(result))
        arrays |= {_prefix(k) + name: array for name, array in _goal_arrays(result).items()}
    header |= of_goals[0] | {
        "others": of_goals[1:],
        "names": first.names,
        "solves": first.solves,
        "method": first._resume.method,
    }
    arrays |= first.surrogate._copula.to_arrays()
    arrays |= {CACHE + name: table for name, table in first._resume.tables.items()}
    return header, arrays | {"fingerprint": first._resume.fingerprint}


@dataclass(frozen=True, eq=False)
class Stored:
    """A file's content. Its large arrays lie on one rank, and the others hold empty slices."""

    header: dict[str, Any]
    arrays: Arrays

    @classmethod
    def shared(cls, header: dict[str, Any], arrays: Arrays, comm: MPI.Intracomm) -> "Stored":
        """The content that ``archive.read`` gave. Collective over ``comm``."""
        small = {
            name: array[:0] if name in SPREAD or is_mesh(name) else array
            for name, array in arrays.items()
        }
        if "fields" in arrays:
            small["fields"] = arrays["fields"][:, :0]
        return cls(header, bcast(comm, small) | arrays)

    @property
    def goals(self) -> list[dict[str, Any]]:
        """Each goal's part of the header."""
        return [self.header, *self.header["others"]]

    @property
    def tables(self) -> Arrays:
        """The arrays that belong to the cache, but for its meshes."""
        cached = without_prefix(CACHE, self.arrays)
        return {name: array for name, array in cached.items() if not is_mesh(name)}

    def surrogate(self, goal: int) -> Surrogate:
        """The surrogate of one goal."""
        arrays = without_prefix(_prefix(goal), self.arrays)
        coefficients = arrays["coefficients"]
        basis = basis_of(
            storage.from_arrays(arrays), arrays["surrogate_degrees"], len(coefficients)
        )
        error = self.goals[goal]["surrogate_error"]
        copula = Copula.from_arrays(self.arrays)
        return Surrogate(basis, coefficients, error, self.header["names"], copula)

    def points(self, goal: int) -> Array:
        """The points of one goal."""
        return self.arrays[_prefix(goal) + "points"]


def without_prefix(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names begin with a prefix, under the rest of their names."""
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}


def basis_of(laws: Any, triples: np.ndarray, size: int) -> Basis:
    """The basis of so many functions, whose degrees ``triples_of`` gave."""
    return Basis(laws, sparse.csr_array((triples[2], triples[:2]), shape=(size, len(laws))))


def triples_of(basis: Basis) -> np.ndarray:
    """The (3, entries) rows, columns and values of a basis's table of degrees."""
    entries = basis.degrees.tocoo()
    return np.array([*entries.coords, entries.data], dtype=int)


def _goal_header(result: Any) -> dict[str, Any]:
    return {
        "converged": result.converged,
        "reason": result.reason,
        "statistic": asdict(result._statistic),
        "caveats": dict(result.caveats),
        "history": [asdict(record) for record in result.history],
        "surrogate_error": result.surrogate.error,
        "cache": result._resume.cache,
    }


def _goal_arrays(result: Any) -> Arrays:
    surrogate = result.surrogate
    return {
        "points": result.points,
        "coefficients": surrogate._coefficients,
        "surrogate_degrees": triples_of(surrogate._basis),
        **storage.to_arrays(surrogate._basis.laws),
    }


def _prefix(goal: int) -> str:
    return f"goal{goal}_" if goal else ""
