"""The solved points to which the functionals are fitted. They outlive a change of the level."""

import numpy as np

from ...arrays import Array
from ...sparse_grid import SparseGrid
from .. import resonances
from ..integrand import Integrand
from ..outline import Features, Outline
from ..sampling import strata as signals
from ..sampling.control import Control
from ..sampling.levels import Level
from ..sampling.regressors import Variables
from ..sampling.sampler import MOST_TRAINING, PILOT, known_signals, training_points
from ..sequences import REPLICATES, TRAINING, Points, Sequences, joined
from ..sizes import scales_like
from .mixture import points_at

MOST_FIRST = 128  # plain points to begin with: four for each variable, up to this many
HITS = 4  # of them that each rare event must expect
RENEWED = 12  # further points that are solved again on a new level
ON_RESONANCE = 64  # points on each resonance
WIDER = 1.5  # times their laws: the spread of the other variables there, since a tail is sought
EVENT_POINTS = 256  # ordinary points that the search's points in the rare events stand for


class Training:
    """Points and their functionals. Several statistics may share one.

    Attributes:
        level: The present one, once ``move`` has been called.
        scores, values: The (n, M) normal scores and (n, functionals) values. The first points
            sample the laws.
        errors: Each value's relative error. It is 0 if it was solved on the present level.
        explored: The radius, in normal scores, out to which points were solved on all sides.
        events: The scores of some points in each rare event that the input shows.
        scan: That for resonances, if it has found any on the present level.
    """

    level: Level

    def __init__(self, grid: SparseGrid, outline: Outline, seed: int = 0) -> None:
        self.laws = [axis.law for axis in grid.axes]
        self.outline = outline
        self.variables = Variables(grid)
        self.sequences = Sequences(self.laws, seed)
        self.signals = known_signals(self.laws, outline)
        self.strata = signals.Strata(self.sequences, self.signals)
        size = max(np.clip(4 * len(self.laws), PILOT, MOST_FIRST), self.strata.least(HITS))
        self._first = training_points(self.strata, 2 ** int(np.ceil(np.log2(size))))
        self._pilot = np.isin(self._first.ids, training_points(self.strata, PILOT).ids)
        self.scores = self._first.scores
        self.values = np.empty((0, 0))
        self.errors = np.zeros(len(self.scores))
        self.explored = 0.0
        self.scan: resonances.Scan | None = None
        self._scanned: Level | None = None
        self.events: list[Array] = []
        if parts := list(self.strata.rare([TRAINING], 0, EVENT_POINTS, boosted=False)):
            labels = self.strata.stratum(rare := joined(parts))
            self.events = [rare.scores[labels == k] for k in np.unique(labels)]

    @property
    def points(self) -> Points:
        """All points, with equal weights."""
        return points_at(self.laws, self.scores)

    @property
    def plain(self) -> np.ndarray:
        """The rows of the points that follow the laws themselves."""
        return np.flatnonzero(self._first.plain)

    @property
    def inputs(self) -> list[Features]:
        """The features in which the functionals may be simple."""
        if self.scan is None:
            return list(self.outline.inputs)
        return [self.scan.response_curve(), self.scan.line_shapes(), *self.outline.inputs]

    @property
    def starts(self) -> list[Array]:
        """The scores of some points in each rare event, and on each resonance."""
        if self.scan is None:
            return self.events
        bands = self.scan.in_bands(self.points.y)
        return [*self.events, *(self.scores[band] for band in bands)]

    def move(self, level: Level) -> None:
        """Solve some points on a new level, and predict the others from their old values."""
        self.level = level
        if not self.values.size:
            self.values = level(self._first)
            return
        first = len(self._first)
        before = self.values
        others = first + np.flatnonzero(self.errors[first:] == 0)
        others = others[:: len(others) // RENEWED + 1]
        rows = np.append(np.flatnonzero(self._pilot), others)
        new = [level(self._first.taking(self._pilot))]
        new += [level.solve(self.points.taking(others))] if len(others) else []
        solved = np.vstack(new)
        inputs = self.outline.inputs
        change = Control(self.variables, inputs, self.points.taking(rows), solved, before[rows])
        self.values = change(self.points, before)
        self.values[rows] = solved
        misfit = np.sqrt(np.mean((change.misfits / scales_like(solved)(solved)) ** 2, axis=0)).max()
        self.errors = np.hypot(self.errors, misfit + 1e-16)
        self.errors[rows] = 0

    def find_resonances(self, integrand: Integrand) -> None:
        """Give each resonance of the present level points of its own."""
        if self.outline.wavenumber is None or self._scanned is self.level:
            return
        scan = resonances.scan(self.laws, self.outline.wavenumber, integrand)
        self.scan = scan if scan.bands else None
        self._scanned = self.level
        if not scan.bands:
            return
        self.renew(0.0, len(self.scores))  # a resonance moves with the mesh, which no fit follows
        counts = scan.in_bands(self.points.y).sum(axis=1)
        for band in np.flatnonzero(counts < ON_RESONANCE / 2).tolist():
            normals = self.sequences([REPLICATES + 3], 0, ON_RESONANCE).scores
            points = points_at(self.laws, scan.moved_onto(band, WIDER * normals))
            self.add(points.scores, self.level.solve(points))

    def take_up(self, level: Level) -> None:
        """Go on with the level of the stored values. It may have lost the plain points."""
        self.level = level
        level(self._first.taking(self._pilot))

    def renew(self, enough: float, count: int) -> None:
        """Solve again up to ``count`` of the points whose errors are more than ``enough``."""
        rows = np.argsort(-self.errors, kind="stable")[: min(np.sum(self.errors > enough), count)]
        if len(rows):
            self.values = self.values.copy()
            self.errors = self.errors.copy()
            self.values[rows] = self.level.solve(self.points.taking(rows))
            self.errors[rows] = 0

    def add(self, scores: Array, values: Array) -> None:
        """Add points of the present level. When room runs out, all but the earliest are thinned."""
        rows = np.arange(len(self.scores) + len(scores))
        kept = len(self._first) + MOST_TRAINING // 8
        rows = rows[(rows < kept) | ((rows - kept) % (len(rows) // MOST_TRAINING + 1) == 0)]
        self.scores = np.vstack([self.scores, scores])[rows]
        self.values = np.vstack([self.values, values])[rows]
        self.errors = np.append(self.errors, np.zeros(len(scores)))[rows]
