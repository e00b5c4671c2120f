"""Pieces and maps on which the goal, along one line, converges fast.

Each piece is tried on a few nodes. The values suggest a better map, which is tried too. The piece
with the largest forecast error is split, until the forecasts add up to the target.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...sparse_grid.pieces import Piece
from ...sparse_grid.piecewise import Map
from ...sparse_grid.polynomials import lagrange

AHEAD = 3  # levels past the trial's, at which a piece's error is forecast
BETTER = 3.0  # another map is tried if it fits the known values this much more closely
SPAN = 10.0  # and the logarithm is, on a piece whose ends differ by this factor
MAX_PIECES = 20  # each multiplies the points of a mixed index
MAX_SOLVES = 500  # after which no more pieces are split
STRAY = 3.0  # a misfit at other known values this far above the last surplus shows a hidden feature


@dataclass(frozen=True, eq=False)
class Trial:
    """A piece, and the forecast of what its last level adds to the goal."""

    piece: Piece
    error: float


class Fit:
    """The search along one line.

    Args:
        goal: The goal at distinct values of the variable.
        known: The values at which it is solved already, with the goal there.
        level: That at which the pieces are tried.
        origins: Where the goal may be singular, and so a map may have its origin.
    """

    def __init__(
        self,
        goal: Callable[[Array], Array],
        known: dict[float, float],
        level: int,
        origins: Sequence[float],
    ) -> None:
        self._origins = origins
        self._goal = goal
        self._known = known
        self._level = level

    def __call__(self, pieces: Sequence[Piece], target: float) -> list[Piece]:
        """The fitted pieces."""
        limit = len(self._known) + MAX_SOLVES
        small = target / MAX_PIECES
        trials = [self._best(piece, small) for piece in pieces]
        while sum(trial.error for trial in trials) > target:
            if len(trials) >= len(pieces) + MAX_PIECES or len(self._known) > limit:
                break
            errors = np.array([trial.error for trial in trials])
            piece = trials[k := int(np.argmax(errors >= 0.999 * errors.max()))].piece
            trials[k : k + 1] = [self._best(p, small) for p in piece.split(self._trouble(piece))]
        return [trial.piece for trial in trials]

    def _best(self, piece: Piece, small: float) -> Trial:
        """The piece under the best of at most three maps."""
        if piece.frozen or len(piece.y) <= 2 * (self._level + AHEAD) + 1:
            return Trial(piece, 0.0)
        first = self._tried(self._suggested(piece))
        if first.error <= small:
            return first
        # Low degrees do not show that powers of y converge fastest in its logarithm.
        logs = [m for m in piece.maps if m == Map(0, 0) and np.ptp(m(piece.y)) > np.log(SPAN)]
        maps = dict.fromkeys([self._suggested(first.piece).map, *logs])
        others = [self._tried(replace(piece, map=m)) for m in maps if m != first.piece.map]
        return min([first, *others], key=lambda trial: float(f"{trial.error:.3e}"))

    def _tried(self, piece: Piece) -> Trial:
        count = min(2 * self._level + 1, piece.size)
        goals = self._goal(nodes := piece.nodes[:count])
        self._known.update(zip(nodes.tolist(), goals.tolist(), strict=True))
        if count < 5:
            return Trial(piece, 0.0)
        sizes = []
        for size in (3, count - 2, count):
            surplus, spectrum = piece.hierarchy(size - 2, size)
            sizes.append(piece.mass * float(np.linalg.norm(spectrum @ surplus @ goals[:size])))
        y, values, masses = self._inside(piece)
        fitted = lagrange(piece.reference(nodes), piece.reference(y)) @ goals
        if not (last := max(sizes[2], float(masses @ np.abs(values - fitted)) / STRAY)):
            return Trial(piece, 0.0)
        # One step's fall can be steep by accident, so it is held against the mean of all.
        rate = max(last / max(sizes[1], last), (last / max(sizes[0], last)) ** (2 / (count - 3)))
        return Trial(piece, last * rate**AHEAD)

    def _suggested(self, piece: Piece) -> Piece:
        """The piece under the map in which a low polynomial best fits the known values."""
        y, values, masses = self._inside(piece)
        if len(y) < 5:
            return piece
        floor = 1e-12 * float(masses @ np.abs(values))

        def misfit(m: Map) -> float:
            t = m(y)
            t = (t - t.min()) / (np.ptp(t) or 1) * 2 - 1
            matrix = np.polynomial.chebyshev.chebvander(t, min(len(y) - 3, 4))
            roots = np.sqrt(masses)
            coefficients = np.linalg.lstsq(matrix * roots[:, None], values * roots)[0]
            return max(float(masses @ np.abs(matrix @ coefficients - values)), floor)

        maps = [m for m in piece.maps if m.origin in self._origins]
        best = min(maps, key=misfit, default=piece.map)
        return replace(piece, map=best) if BETTER * misfit(best) < misfit(piece.map) else piece

    def _trouble(self, piece: Piece) -> float:
        """The value that halves the error of joining the known values by lines."""
        y, values, _ = self._inside(piece)
        t = piece.reference(y)
        steps = np.maximum(np.abs(np.diff(t)), 1e-12)
        bends = np.abs(np.diff(np.diff(values) / steps) / (steps[1:] + steps[:-1]))
        bends = np.minimum(np.append(bends[0], bends), np.append(bends, bends[-1]))
        between = np.diff(np.interp(y, piece.y, np.cumsum(piece.w)))
        errors = np.append(0, np.cumsum(bends * steps**2 * between + 1e-300))
        k = int(np.searchsorted(errors, errors[-1] / 2))
        return float(piece.y[np.argmin(np.abs(piece.t - (t[k - 1] + t[k]) / 2))])

    def _inside(self, piece: Piece) -> tuple[Array, Array, Array]:
        """The known values in a piece, the goal there, and the mass that is nearest to each."""
        y = np.array(sorted(v for v in self._known if piece.y[0] <= v <= piece.y[-1]))
        if not piece.law.discrete and not piece.holds_centre:
            y = y[y != piece.centre]
        t = np.abs(piece.reference(y) - piece.t[0])
        nearest = np.searchsorted((t[:-1] + t[1:]) / 2, np.abs(piece.t - piece.t[0]))
        masses = np.bincount(nearest, piece.w, len(y))[: len(y)]
        return y, np.array([self._known[v] for v in y]), masses
