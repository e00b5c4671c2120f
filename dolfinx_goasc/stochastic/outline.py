"""What the formulas and the laws show of an integrand, at no cost in solves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .suspects import Path


@dataclass(frozen=True)
class Features:
    """Functions of some variables, through which alone these may act on the integrand.

    Attributes:
        variables: Those that they involve.
        function: Maps (M, n) variables to (features, n) values.
        heavy: Whether they are smooth, and watched only for a heavy tail.
        moves: Whether they move in space, so that a mesh may hide what their rare values do.
    """

    variables: tuple[int, ...]
    function: Callable[[Array], Array]
    heavy: bool = False
    moves: bool = False


@dataclass(frozen=True)
class WindowFormula:
    """A factor that may be a narrow peak, such as a Gaussian of the functionals.

    Attributes:
        variables: Those on which it may depend.
        logarithm: Maps (M, n) variables and (functionals, n) functionals to its n logarithms.
        is_input: Whether it enters the functionals, so that only a solve shows what it does.
    """

    variables: tuple[int, ...]
    logarithm: Callable[[Array, Array], Array]
    is_input: bool = False


def _first(y: Array, functionals: Array) -> Array:
    return np.asarray(functionals[0])


@dataclass(frozen=True)
class Outline:
    """The integrand is ``outer(y, J(y))``, where only the functionals J are costly.

    Attributes:
        outer: Maps (M, n) variables and (functionals, n) functionals to n values.
        steep: Whether ``outer`` may have a step or a peak: as a threshold has.
        inputs: Features in which J may be simpler than in the variables.
        watched: Features that may take a rare value, which then has to be sampled.
        hidden: The variables of branches that no feature shows, as those on the solution.
        gated: Whether a goal that is flat at all points proves nothing, as a branch is hidden or
            is chosen by the functionals.
        suspects: Paths along which the mean could be infinite.
        square: Whether it is the square of a function that is about zero at the centre.
        windows: The factors that may be narrow peaks.
        wavenumber: The one feature through which J may resonate.
        hides_window: Whether J holds a window of the solution, which no feature shows.
    """

    outer: Callable[[Array, Array], Array] = _first
    steep: bool = False
    inputs: Sequence[Features] = ()
    watched: Sequence[Features] = ()
    hidden: tuple[int, ...] = ()
    gated: bool = False
    suspects: Sequence[Path] = ()
    square: bool = False
    windows: Sequence[WindowFormula] = ()
    wavenumber: Features | None = None
    hides_window: bool = False
