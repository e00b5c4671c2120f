"""The sizes of a result's caveats, and their warnings."""

import math
from collections.abc import Mapping

import numpy as np

from ..errors import SolveError
from ..model.problem import Statement
from ..parallel import agreement
from ..results.result import Result, roughly
from ..spatial.discretisation import Discretisation
from ..stochastic.influence import Influence
from . import data, geometry, truncation
from .comparison import Comparison, Effect, Run

NEGLIGIBLE = 1e-11  # of the goal's size: a smaller effect is rounding error, and no caveat

CAUSES = {
    "geometry": (
        "The mesh has straight sides where it seems to stand for a curve or a curved surface, and "
        "refinement keeps them. Use curved cells, of order 2 or 3, as from Gmsh's setOrder(2). Or "
        "start from a mesh that is finer there: half the size gives a quarter of the effect."
    ),
    "data": (
        "A fem.Function seems to stand for a smooth formula, and refinement does not improve it. "
        "Write the formula in UFL, or make the function with dolfinx_goasc.formula(V, function)."
    ),
    "truncation": (
        "It is the effect of a random field's dropped terms. Give karhunen_loeve more terms, or "
        "a larger variance_share."
    ),
}


class Unsized(float):
    """The infinite size of a caveat, with the ``obstacle`` to measuring it, for the warning."""

    obstacle: str

    def __new__(cls, obstacle: str) -> "Unsized":
        """Infinity, with that attribute."""
        size = super().__new__(cls, math.inf)
        size.obstacle = obstacle
        return size

    def __reduce__(self) -> tuple[type, tuple[float]]:
        """A pickled result holds the plain number, as a saved one does."""
        return float, (math.inf,)


def sizes(
    problem: Statement, result: Result, forms: Discretisation, influence: Influence | None
) -> dict[str, float]:
    """The caveats that apply. Collective over the run's ranks.

    Args:
        problem: The run's input.
        result: Its output.
        forms: The discretisation on the result's mesh.
        influence: How the result's statistic follows the functionals, unless it is a mean.
    """
    run = Run(problem, forms, forms.accuracy)
    world = forms.context.layout.world
    effects: dict[str, Effect] = {}
    caveats: dict[str, float] = {}
    # Whatever fails here, the run's answer stands, and the caveat says what failed.
    with np.errstate(all="ignore"):
        for key, cause in zip(CAUSES, (geometry, data, truncation), strict=True):
            if cause is not truncation and not forms.model.is_refined:
                continue  # the mesh and the data on it are the model
            try:
                with agreement(world):
                    effect = cause.effect(run)
            except Exception as error:
                caveats[key] = Unsized(_described(error))
            else:
                effects |= {} if effect is None else {key: effect}
        if effects:
            caveats |= _measured(run, result, influence, effects)
    shared = world.bcast([(key, size, _obstacle(size)) for key, size in caveats.items()])
    caveats = {key: Unsized(obstacle) if obstacle else size for key, size, obstacle in shared}
    return {key: caveats[key] for key in CAUSES if key in caveats}


def messages(caveats: Mapping[str, float], tolerance: float, named: str = "") -> list[str]:
    """A warning for each caveat that exceeds the tolerance. ``named`` says for which goal."""
    warnings = []
    for key, size in caveats.items():
        if not size > tolerance:
            continue
        words = CAUSES[key]
        if obstacle := _obstacle(size):
            words = f"It could not be sized: {obstacle}. If it matters: {words}"
        warnings.append(
            f'The error bar{named} does not cover the caveat "{key}" ({roughly(size)}, where the '
            f"tolerance is {tolerance:.1e}). {words}"
        )
    return warnings


def _measured(
    run: Run, result: Result, influence: Influence | None, effects: Mapping[str, Effect]
) -> dict[str, float]:
    """The sizes of those effects that are more than rounding error."""
    try:
        with agreement(run.forms.context.layout.world):
            comparison = Comparison(run, result, influence)
            changes, scale = comparison.means(list(effects.values()))
    except Exception as error:
        return dict.fromkeys(effects, Unsized(_described(error)))
    caveats: dict[str, float] = {}
    for (key, effect), change in zip(effects.items(), np.abs(changes), strict=True):
        if effect in comparison.failures:
            caveats[key] = Unsized(_described(comparison.failures[effect]))
        elif not np.isfinite(change):
            caveats[key] = Unsized("the change of the goal in the nearby problem is not finite")
        elif not change <= NEGLIGIBLE * scale:
            caveats[key] = float(change)
    return caveats


def _described(error: Exception) -> str:
    """What went wrong. A ``SolveError`` ends in advice on the user's problem, which is left out."""
    if isinstance(error, SolveError):
        finding = str(error).partition(". ")[0].rstrip(".")
        return f"in the nearby problem, {finding[:1].lower()}{finding[1:]}"
    return f"{type(error).__name__}: {error}".rstrip(". :")


def _obstacle(size: float) -> str | None:
    return size.obstacle if isinstance(size, Unsized) else None
