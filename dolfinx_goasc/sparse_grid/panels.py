"""A continuous law as a composite Gauss rule in the variable's own units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array

NODES, WEIGHTS = special.roots_legendre(10)
MISFIT = 1e-13  # of a panel's mass: what a distribution function can be trusted to
HALVINGS, MAX_PANELS = 40, 4000  # end the halving at a pole, or where the functions are noisy
CUTS = 16  # the fewest panels of an interval: ample for the polynomials of a piece
GRADED = 4.0 ** -np.arange(1, 10)  # cuts of its outer panels, since a goal may be singular there
VALLEY = 0.05  # a density this low beside the peaks on both sides separates two parts

Function = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Panels:
    """Increasing edges, and the (panels, nodes) weights of the rule between them.

    Attributes:
        density, mass: The law's density, and its mass between two arrays of values.
    """

    density: Function
    mass: Callable[[Array, Array], Array]
    edges: Array
    weights: Array

    @classmethod
    def adapted(
        cls, density: Function, mass: Callable[[Array, Array], Array], edges: Array
    ) -> "Panels":
        """The rule on these edges, halved until it finds each panel's mass."""
        left = edges[:-1]
        right = edges[1:]
        lefts = []
        weights = []
        for k in range(HALVINGS):
            w, misfit = _rule(density, mass, left, right)
            middle = (left + right) / 2
            poor = (misfit > MISFIT) & (left < middle) & (middle < right)
            poor &= k < HALVINGS - 1 and poor.sum() < MAX_PANELS
            lefts.append(left[~poor])
            weights.append(w[~poor])
            left = np.append(left[poor], middle[poor])
            right = np.append(middle[poor], right[poor])
            if not len(left):
                break
        order = np.argsort(starts := np.concatenate(lefts))
        return cls(density, mass, np.append(starts[order], edges[-1]), np.vstack(weights)[order])

    def between(self, low: float, high: float) -> tuple[Array, Array]:
        """The increasing points strictly inside an interval, and their positive weights."""
        low = max(low, self.edges[0])
        high = min(high, self.edges[-1])
        if not low < high:
            return np.empty(0), np.empty(0)
        inside = self.edges[(low < self.edges) & (self.edges < high)]
        edges = np.unique(np.concatenate([[low, high], inside, np.linspace(low, high, CUTS + 1)]))
        first, last = edges[:3][-1] - low, high - edges[-3:][0]  # the outermost may be slivers
        edges = np.union1d(edges, np.append(low + first * GRADED, high - last * GRADED))
        left = edges[:-1]
        right = edges[1:]
        k = np.minimum(np.searchsorted(self.edges, left, side="right"), len(self.weights)) - 1
        weights = self.weights[k]
        new = (self.edges[k] != left) | (self.edges[k + 1] != right)
        weights[new] = _rule(self.density, self.mass, left[new], right[new])[0]
        y = np.clip(_points(left, right), np.nextafter(low, high), np.nextafter(high, low))
        y, same = np.unique(y.ravel(), return_inverse=True)
        w = np.bincount(same, weights.ravel())
        return y[w > 1e-100], w[w > 1e-100]

    def valleys(self, count: int) -> Array:
        """Up to ``count`` values that separate the law's parts: the deepest, then the widest."""
        widths = np.diff(self.edges)
        density = self.weights.sum(axis=1) / widths
        cuts = [0, len(widths)]
        # A sliver of a panel says nothing: rounding decides its side of a jump.
        density[widths < 1e3 * np.spacing(np.abs(self.edges[1:]))] = np.nan
        for _ in range(count):
            peaks = [
                np.minimum(np.fmax.accumulate(part), np.fmax.accumulate(part[::-1])[::-1])
                for part in np.split(density, sorted(cuts)[1:-1])
            ]
            with np.errstate(all="ignore"):
                depth = np.nan_to_num(density / np.concatenate(peaks), nan=1.0)
            if depth[k := np.lexsort([-widths, depth])[0]] > VALLEY:
                break
            cuts.append(int(k))
            density[k] = 0
        return np.sort((self.edges[:-1] + widths / 2)[cuts[2:]])


def _points(left: Array, right: Array) -> Array:
    return left[:, None] + (right - left)[:, None] * (1 + NODES) / 2


def _rule(
    density: Function, mass: Callable[[Array, Array], Array], left: Array, right: Array
) -> tuple[Array, Array]:
    """The weights, and their misfit. Where it is large they are scaled to the true mass."""
    values = np.nan_to_num(density(_points(left, right)), posinf=0.0)
    w = (right - left)[:, None] / 2 * WEIGHTS * values
    true = np.maximum(mass(left, right), 0)
    misfit = np.abs(w.sum(axis=1) - true)
    rough = misfit > MISFIT
    w[rough & ~w.any(axis=1)] = WEIGHTS
    w[rough] *= (true[rough] / w[rough].sum(axis=1))[:, None]
    return w, misfit
