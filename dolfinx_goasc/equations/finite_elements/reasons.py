"""What a run says when its mesh cannot go on: first what it found, then what to try."""

import numpy as np

from ...arrays import Array
from ...model.model import Model
from ..protocols import DiscretisationError
from .marking import DominantVertex

CELLS_TOO_SMALL = (
    "The marked cells are as small as floating point allows. Loosen the tolerance, or move the "
    "mesh so that its finest part lies at the origin."
)


def lacking(error: DiscretisationError, allowed: float) -> str | None:
    """The length that a mesh would have to resolve before the run could converge, if any."""
    unresolved = error.unresolved
    if unresolved.hides_wave:
        wave = unresolved.wave
        return (
            f"The operator has waves of length {wave.length:.3g}, and the cells are up to "
            f"{wave.phase / (2 * np.pi):.2g} of those wide, so the error is unknown."
        )
    if error.layers > min(allowed, error.error) / 2:
        return (
            f"The solution has a layer of width {unresolved.width:.3g} that the cells do not "
            "resolve. A first mesh of flat cells along it takes far fewer."
        )
    return None


def unmoved(vertex: DominantVertex, model: Model) -> str:
    """Say that halving the cells at a vertex does not lower its indicator."""
    return (
        f"The value does not settle: halving the tiny cells at {_place(vertex.x, 8)} left "
        f"{vertex.rate:.1%} of their estimated error. {singularities(model)}"
    )


def smallest_cells(vertex: DominantVertex) -> str:
    """Say that the mesh needs refining, and the cells at a dominant vertex cannot be halved."""
    sentences = [
        f"The mesh needs refining at {_place(vertex.x, 8)}, where its cells are as small as "
        "floating point allows."
    ]
    if vertex.rate:
        sentences.append(f"A halving there left {vertex.rate:.0%} of their estimated error.")
    sentences.append("Loosen the tolerance, or round off the singularity.")
    if any(vertex.x):
        sentences.append("Or move that point to the origin, where cells can be far smaller.")
    return " ".join(sentences)


def singularities(model: Model) -> str:
    """Advise on mesh error. A goal of degree 2 in u and its gradient, over cells, is bounded."""
    advice = "Look for a singularity of the coefficient or the load, and round it off."
    on_cells = all(part.kind == "cell" for form in model.goal.functionals for part in form)
    if on_cells and model.goal_degree <= 2:
        return advice
    return (
        f"{advice} Or the goal may be unbounded on H1; if so, lower its power of the gradient, "
        "or keep its region away from corners and point loads."
    )


def too_narrow(x: Array, cells: int) -> str:
    """Say that the survey could not resolve a feature."""
    return (
        f"The forms have a feature near {_place(x, 3)} that {cells:,} more cells do not resolve, "
        "so the error is unknown. A thin layer needs no small cells if it is written as "
        "conditional(abs(...) < width, ...)."
    )


def _place(x: Array, digits: int) -> str:
    return "(" + ", ".join(f"{coordinate:.{digits}g}" for coordinate in x) + ")"
