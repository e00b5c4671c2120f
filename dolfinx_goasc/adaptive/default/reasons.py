"""What the default method says when it cannot go on: first what it found, then what to try."""

import numpy as np

from ...model.model import Model
from ...sparse_grid.polynomials import Array
from .mesh_error import MeshError
from .mesh_marking import DominantVertex

ROUNDING = "The error is down to rounding error, and is still not within the tolerance. Loosen it."


def lacking(mesh: MeshError, allowed: float, carries_waves: bool) -> str | None:
    """The length that a mesh would have to resolve before the run could converge, if any."""
    if not carries_waves:
        wave = mesh.unresolved.wave
        return (
            f"The operator has waves of length {wave.length:.3g}, and the cells are up to "
            f"{wave.phase / (2 * np.pi):.2g} of those wide, so the error is unknown."
        )
    if mesh.layers > min(allowed, mesh.error) / 2:
        return (
            f"The solution has a layer of width {mesh.unresolved.width:.3g} that the cells do not "
            "resolve. A first mesh of flat cells along it takes far fewer."
        )
    return None


def unmoved(vertex: DominantVertex, model: Model) -> str:
    """Halving the cells at a vertex does not lower its indicator."""
    return (
        f"The value does not settle: halving the tiny cells at {_place(vertex)} left "
        f"{vertex.rate:.1%} of their estimated error. {_singularities(model)}"
    )


def smallest_cells(vertex: DominantVertex) -> str:
    """The mesh needs refining, and the cells at a dominant vertex cannot be halved."""
    return (
        f"The mesh needs refining at {_place(vertex)}, where its cells are as small as floating "
        "point allows. "
        + f"A halving there left {vertex.rate:.0%} of their estimated error. " * bool(vertex.rate)
        + "Loosen the tolerance, or round off the singularity."
        + " Or move that point to the origin, where cells can be far smaller." * any(vertex.x)
    )


def stalled(iterations: int, in_space: bool, model: Model) -> str:
    """The error falls too slowly."""
    found = f"The error has not halved in {iterations} iterations, and most of it is"
    if in_space:
        return f"{found} mesh error. {_singularities(model)}"
    return f"{found} parameter error. Loosen the tolerance."


def too_many_points(limit: int) -> str:
    """The grid and its margin have outgrown the method."""
    return (
        f"The next step could need more than {limit:,} points. Loosen the tolerance, or use "
        "fewer variables."
    )


def _singularities(model: Model) -> str:
    """Advice on mesh error. A goal of degree 2 in u and its gradient, over cells, is bounded."""
    advice = "Look for a singularity of the coefficient or the load, and round it off."
    on_cells = all(part.kind == "cell" for form in model.goal.functionals for part in form)
    if on_cells and model.goal_degree <= 2:
        return advice
    return (
        f"{advice} Or the goal may be unbounded on H1; if so, lower its power of the gradient, "
        "or keep its region away from corners and point loads."
    )


def _place(vertex: DominantVertex) -> str:
    return "(" + ", ".join(f"{x:.8g}" for x in vertex.x) + ")"


def too_narrow(x: Array, cells: int) -> str:
    """A feature that the survey could not resolve."""
    return (
        f"The forms have a feature near ({', '.join(f'{c:.3g}' for c in x)}) that {cells:,} more "
        "cells do not resolve, so the error is unknown. A thin layer needs no small cells if it is "
        "written as conditional(abs(...) < width, ...)."
    )
