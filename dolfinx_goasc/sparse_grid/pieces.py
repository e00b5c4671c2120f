"""A law restricted to an interval, with nodes and polynomials in a mapped variable.

All comes from the law's quadrature rule on the interval. The nodes are some of its points, so
they are atoms of a discrete law, and never lie in a gap.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..arrays import Array
from .laws import Law
from .piecewise import Local, Map
from .polynomials import Polynomials, lagrange

MAX_NODES = 25  # in one piece; a piece that needs more is better split
POWERS = 0.0, -1.0  # beside 1: for scales of many decades, and for resistances
ROOT = 0.5  # and about an end of the piece, where a goal may have a root's singularity
# The range of t over its mean deviation. An exponential tail has 94. With more, the nodes would
# all go to the tail, and the bulk would be unseen.
MAX_SKEW = 130.0
NEAR = 10.0  # widths of a piece: about an origin further off, a map is almost linear
PLAIN = 3.0  # the variable itself is the first map, unless it is this much more lopsided
# The first nodes keep out of an infinite tail of this mass, where no coefficient was checked,
EARLY_NODES, FAR = 9, 1e-9
FAR_SHARE = 1e-4  # or of this share of the piece, if that is less
TAIL = 0.05  # the share that is taken off a piece that no map suits, on its longer side
INNER = 0.02  # the centre is a node of a piece that has this share of its mass on each side of it


@dataclass(frozen=True, eq=False)
class Piece:
    """The law on (low, high].

    Attributes:
        y, w: Its quadrature rule there.
        centre: The axis's centre.
        frozen: Whether it has one node only, as a tail does that is cut off.
    """

    law: Law
    low: float
    high: float
    y: Array
    w: Array
    centre: float
    map: Map
    frozen: bool = False

    @classmethod
    def of(cls, law: Law, low: float, high: float, centre: float) -> "Piece":
        """The piece in the variable itself."""
        return cls(law, low, high, *law.measure(low, high), centre, Map())

    @cached_property
    def mass(self) -> float:
        """Its probability."""
        return float(self.w.sum())

    @cached_property
    def size(self) -> int:
        """The most nodes that it can have."""
        return 1 if self.frozen else min(len(np.unique(self.t)), MAX_NODES)

    @property
    def is_finite(self) -> bool:
        """Whether these nodes leave nothing to resolve."""
        return self.frozen or len(self.y) <= MAX_NODES

    @cached_property
    def holds_centre(self) -> bool:
        """Whether the centre is its first node. At an edge, that may be on another branch."""
        if self.frozen or not self.y[0] <= self.centre <= self.y[-1]:
            return False
        below = self.w[self.y < self.centre].sum() / self.mass
        return self.law.discrete or bool(INNER < below < 1 - INNER)

    def quantile(self, share: Array | float) -> Array:
        """The points of its rule that have these shares of its mass below them."""
        return self.y[np.searchsorted(np.cumsum(self.w)[:-1], share * self.mass)]

    @cached_property
    def maps(self) -> list[Map]:
        """The maps under which its mass is not too lopsided."""
        ends = 0.0, self.law.low, self.law.high, self.law.median, self.low, self.high
        origins = [o for o in dict.fromkeys(ends) if np.isfinite(o)]
        first, last = self.y[[0, -1]]
        outside = [o for o in origins if 0 < max(first - o, o - last) < NEAR * (last - first)]
        if len(self.y) <= MAX_NODES:
            return [Map()]
        maps = [Map(), *(Map(float(o), power) for power in POWERS for o in outside)]
        limits = max(self.low, self.law.low), min(self.high, self.law.high)
        maps += [Map(float(o), ROOT) for o in outside if o in limits]
        return [m for m in maps if self._skew(m) <= MAX_SKEW]

    def with_first_map(self) -> "Piece":
        """The piece under the map that the law alone suggests: itself or a logarithm."""

        def lopsidedness(m: Map) -> float:
            first, lower, upper, last = m(self.quantile(np.array([0.001, 0.25, 0.75, 0.999])))
            ratio = abs(last - first) / (abs(upper - lower) or 1e-300)
            return float(ratio / PLAIN if m.power == 1 else ratio)

        usual = [m for m in self.maps if m.power in (0, 1)]
        return replace(self, map=min(usual or self.maps or [Map()], key=lopsidedness))

    def split(self, at: float) -> list["Piece"]:
        """The two sides of a value, each cut further until a map suits it."""
        k = int(np.clip(np.searchsorted(self.y, at), 1, len(self.y) - 1))
        return pieces(self.law, [self.low, (self.y[k - 1] + self.y[k]) / 2, self.high], self.centre)

    def reference(self, y: Array) -> Array:
        """The mapped variable, shifted and scaled."""
        shift, scale = self._moments
        return (self.map(y) - shift) / scale

    @cached_property
    def t(self) -> Array:
        """That variable at the points of the rule."""
        return self.reference(self.y)

    @cached_property
    def nodes(self) -> Array:
        """Weighted Leja points, in the variable's units."""
        t = self.t
        w = self.w / self.mass
        first = self.centre if self.holds_centre else self.y[np.argmin(np.abs(t))]
        if self.size == 1:
            return np.array([self.quantile(0.5) if self.frozen else first])
        with np.errstate(divide="ignore"):
            score = np.log(w / np.maximum(np.abs(np.gradient(t)), 1e-16)) / 2
            below = np.cumsum(w)
            above = np.cumsum(w[::-1])[::-1]
            # A pole of the density would attract the first nodes.
            score = np.minimum(score, score[(below > 0.05) & (above > 0.05)].max())
            limit = min(FAR / self.mass, FAR_SHARE)
            far = (below < limit) & np.isinf(max(self.low, self.law.low))
            far |= (above < limit) & np.isinf(min(self.high, self.law.high))
            nodes = [first]
            for k in range(1, self.size):
                score = score + np.log(np.abs(t - self.reference(np.array(nodes[-1:]))))
                near = np.where(far, -np.inf, score)
                among = near if k < EARLY_NODES and near.max() > -np.inf else score
                nodes.append(self.y[np.argmax(among >= among.max() - 1e-6)])  # ties go left
        return np.array(nodes)

    def hierarchy(self, old: int, count: int) -> tuple[Array, Array]:
        """As ``Axis.hierarchy``, from ``old`` to ``count`` nodes, under the law given the piece."""
        nodes = self.reference(self.nodes[:count])
        (vectors, _) = self._lanczos
        surplus = np.hstack([-lagrange(nodes[:old], nodes[old:]), np.eye(count - old)])
        values = np.empty((len(self.t), count - old))
        for j in range(old, count):
            others = np.delete(nodes, j)
            values[:, j - old] = np.prod((self.t[:, None] - others) / (nodes[j] - others), axis=1)
        return surplus, (vectors[:count] * vectors[0]) @ values

    def local(self, total: float) -> Local:
        """Its polynomials as plain numbers, if all pieces together have the mass ``total``."""
        numbers = self.high, self.mass / total, self.y[0], self.y[-1], *self._moments
        return Local(*numbers, self.map, self._lanczos[1])

    @cached_property
    def _moments(self) -> tuple[float, float]:
        t = self.map(self.y)
        mean = float(self.w @ t / self.mass)
        return mean, float(self.w @ np.abs(t - mean) / self.mass) or 1.0

    @cached_property
    def _lanczos(self) -> tuple[Array, Polynomials]:
        """The orthonormal polynomials times the roots of the weights, and their recurrence."""
        vectors = np.zeros((self.size, len(self.y)))
        vectors[0] = np.sqrt(self.w / self.mass)
        a = np.zeros(MAX_NODES)
        b = np.ones(MAX_NODES)
        for k in range(self.size - 1):
            following = self.t * vectors[k]
            a[k] = following @ vectors[k]
            for _ in range(2):  # the recurrence alone loses orthogonality on few atoms
                following -= (vectors[: k + 1] @ following) @ vectors[: k + 1]
            b[k] = np.linalg.norm(following) or 1
            vectors[k + 1] = following / b[k]
        return vectors, Polynomials(a, b)

    def _skew(self, m: Map) -> float:
        with np.errstate(all="ignore"):
            t = m(self.y)
            deviation = self.w @ np.abs(t - self.w @ t / self.mass) / self.mass
            return float(abs(t[-1] - t[0]) / deviation)


def pieces(law: Law, edges: "list[float] | Array", centre: float) -> list[Piece]:
    """The pieces with mass between these edges, each cut further until a map suits it."""
    finished = []
    for low, high in pairwise(edges):
        if not len((piece := Piece.of(law, float(low), float(high), centre)).y):
            continue
        if any(m.power in (0, 1) for m in piece.maps):
            finished.append(piece.with_first_map())
            continue
        lower, middle, upper = piece.quantile(np.array([TAIL, 0.5, 1 - TAIL]))
        finished += piece.split(
            float(upper if piece.y[-1] - middle > middle - piece.y[0] else lower)
        )
    return finished
