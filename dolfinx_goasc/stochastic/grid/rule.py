"""The grid as one of two rules: its control, its test at rare events, and when it hands over."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...errors import ExhaustedError
from ...sparse_grid import SparseGrid
from .. import suspects, tails
from ..choice import EARLY_POINTS, GRID, Choice
from ..integrand import Branches, Integrand
from ..outline import Outline
from ..sequences import Sequences
from .axes import SHARE
from .control import GridControl, OutOfNodesError, ParameterError
from .mass_check import MassError, at_resonances, at_the_peaks
from .random_points import RandomPoints
from .rare_check import misses_window, unseen_error

UNEXPLAINED = 10.0  # times its own estimate: a grid that misses more cannot find the rest
SLOW = 20  # points of a grid from which a search for resonances at most doubles its cost
STALL = 20  # steps in which a grid must halve its error if the operator may resonate
FAR = 4.0  # times its target: a slow grid with more error than this does not finish a window


class GridRule:
    """A grid that grows until it is done, or until sampling promises to be done sooner.

    Attributes:
        last: The last measurement.
        error: The estimated error of the grid's quadrature.
        no_mean: Why the mean seems not to exist, if one of the outline's paths shows that.
    """

    last: ParameterError
    no_mean: tails.Divergence | None = None

    def __init__(self, first: SparseGrid, branches: Branches, outline: Outline) -> None:
        self.grid = first
        self._laws = [axis.law for axis in first.axes]
        self._outline = outline
        self._rough = branches.rough
        self.control = GridControl(self.grid, branches)
        self.error = np.inf
        self._is_unexplained = False
        self._suspects = outline.suspects
        self._at_mass = MassError()
        self._errors: list[float] = []  # at each step that was short of its target

    @property
    def trusted(self) -> bool:
        """Whether the error may end a run."""
        return bool(self.last.trusted and self.error < np.inf)

    def measure(
        self, integrand: Integrand, spare: list[RandomPoints], allowed: float, noise: float
    ) -> None:
        """As ``GridControl.measure``; after a check, with the rare events too."""
        control = self.control
        unseen = 0.0
        if self._suspects:  # once, on the first mesh
            self.no_mean = suspects.divergence(self._suspects, integrand)
            self._suspects = ()
        measured = control.measure(integrand, spare, allowed, noise)
        self.last = measured
        self._at_mass = MassError()
        # A spread's bar ends at zero or is a root, so it can pass while its square's does not.
        is_final = control.checked and (measured.error <= allowed or self._outline.square)
        if self._misses_window(is_final):
            unseen = np.inf
        elif is_final:
            unseen = unseen_error(self._sequences, self._outline, measured, integrand)
            self._check_mass(integrand)
        varies = control.surpluses.norm(control.surpluses.solved[1:]) > 10 * noise
        if self.no_mean or measured.vanishes or (self._outline.gated and self._laws and not varies):
            unseen = np.inf
        self.error = max(measured.error + self._at_mass.error, unseen)
        self._is_unexplained = unseen > UNEXPLAINED * measured.error or unseen == np.inf

    def advance(self, integrand: Integrand, choice: Choice, target: float, cost: float) -> None:
        """Grow the grid, or change the choice. ``cost`` is the microseconds of a solve."""
        if not self._laws:
            return
        if self.no_mean:
            raise ExhaustedError(self.no_mean.reason())
        if self.last.divergent is not None:
            raise ExhaustedError(tails.Divergence(f"variable {self.last.divergent}").reason())
        if self.error > target:
            self._errors.append(self.error)
        if self.error > target and (self._is_unexplained or self._has_stalled()):
            return choice.give_up_grid()
        try:
            if not self._meets_resonance(integrand, choice, target):
                self._grow(integrand, choice, target, cost)
        except OutOfNodesError:
            choice.give_up_grid()

    def _has_stalled(self) -> bool:
        """Each new fit of an axis to a resonance starts the grid again, which no forecast sees."""
        earlier = self._errors[:-STALL]
        recent = self._errors[-STALL:]
        if self._outline.wavenumber is None or len(earlier) < 5:
            return False
        return bool(min(recent) > np.median(earlier[-5:]) / 2)

    def _meets_resonance(self, integrand: Integrand, choice: Choice, target: float) -> bool:
        """Fit an axis to a resonance that has too few nodes, or sample. Say whether there is one.

        The final check looks for one. So does a grid that has grown for a while, unless it has
        fitted the one axis along which a resonance can lie.
        """
        missed = self._at_mass
        wavenumber = self._outline.wavenumber
        if wavenumber is not None and not missed.error:
            is_fitted = len(wavenumber.variables) == 1 and self.control.has_fitted_axis
            if len(self.last.full) >= SLOW and not is_fitted:
                missed = at_resonances(self.last, integrand, wavenumber)
        if missed.error <= SHARE * target:
            return False
        if missed.line is not None and missed.values is not None:
            self.grid = self.control.fitted_to(missed.line, missed.values, integrand, target)
        elif missed.is_oblique:
            choice.give_up_grid()
        return missed.line is not None or missed.is_oblique

    def _grow(self, integrand: Integrand, choice: Choice, target: float, cost: float) -> None:
        scale = self.last.scale or 1
        effects = self.control.main_effects / scale
        choice.record(len(self.last.full), self.error, effects, target / scale, self._rough)
        choice.after_grid(self.last.misfit, target, cost, self._rough)
        if self._crawls_at_window(choice, target):
            choice.give_up_grid()
        if choice.rule == GRID:
            last = self.last
            if self._at_mass.error > last.error:
                last = replace(last, worst=self._at_mass.worst)
            self.grid = self.control.grown(last, integrand)

    def _crawls_at_window(self, choice: Choice, target: float) -> bool:
        """Unless a window is wide the grid only crawls, and its forecasts would call it back."""
        is_slow = choice.rule != GRID or len(self.last.full) >= EARLY_POINTS
        return self._outline.hides_window and is_slow and self.error > FAR * target

    def _misses_window(self, is_final: bool) -> bool:
        """Whether a narrow window needs sampling. In one variable, the grid may yet resolve it."""
        windows = (w for w in self._outline.windows if len(w.variables) > 1 or is_final)
        return any(w.variables and misses_window(self._sequences, w, self.last) for w in windows)

    def _check_mass(self, integrand: Integrand) -> None:
        """Keep the larger of the errors on the interpolant's peaks and on the resonances."""
        control = self.control
        wavenumber = self._outline.wavenumber
        checks = [at_the_peaks(self.last, integrand, control.checks, control.has_fitted_axis)]
        if wavenumber is not None:
            checks.append(at_resonances(self.last, integrand, wavenumber))
        self._at_mass = max(checks, key=lambda check: check.error)

    @cached_property
    def _sequences(self) -> Sequences:
        return Sequences(self._laws)
