"""The sizes of a result's caveats, and their warnings."""

import math
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np

from ..model.problem import Statement
from ..results.result import Result, roughly
from ..spatial.discretisation import Discretisation
from . import data, geometry, truncation
from .comparison import Comparison, Effect, Linearised, Run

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


def sizes(
    problem: Statement, result: Result, forms: Discretisation, linearised: Linearised | None
) -> dict[str, float]:
    """The caveats that apply. Collective over the run's ranks.

    Args:
        problem: The run's input.
        result: Its output.
        forms: The discretisation on the result's mesh.
        linearised: How the result's statistic follows the functionals, unless it is a mean.
    """
    run, world = Run(problem, forms, forms.accuracy), forms.context.layout.world
    effects: dict[str, Effect] = {}
    found: dict[str, float] = {}
    # Whatever fails here, the run's answer stands, and the caveat is of unknown size.
    with np.errstate(all="ignore"):
        for key, cause in zip(CAUSES, (geometry, data, truncation), strict=True):
            try:
                effect = cause.effect(run)
            except Exception:
                effect, found[key] = None, math.inf
            if world.allreduce(key in found, MPI.LOR):
                found[key] = math.inf
            elif effect is not None:
                effects[key] = effect
        if effects:
            try:
                changes, scale = Comparison(run, result, linearised).means(list(effects.values()))
            except Exception:
                changes, scale = np.full(len(effects), np.inf), 0.0
            for key, change in zip(effects, np.abs(changes), strict=True):
                if not change <= NEGLIGIBLE * scale:
                    found[key] = float(change) if np.isfinite(change) else math.inf
    return world.bcast({key: found[key] for key in CAUSES if key in found})


def messages(caveats: Mapping[str, float], tolerance: float, named: str = "") -> list[str]:
    """A warning for each caveat that exceeds the tolerance. ``named`` says for which goal."""
    return [
        f'The error bar{named} does not cover the caveat "{key}" ({roughly(size)}, where the '
        f"tolerance is {tolerance:.1e}). {CAUSES[key]}"
        for key, size in caveats.items()
        if size > tolerance
    ]
