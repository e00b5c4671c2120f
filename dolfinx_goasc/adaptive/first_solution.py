"""The search for a nonlinear equation's solution at the centre, which fixes the run's branch."""

from collections.abc import Callable
from contextlib import suppress

from ..errors import NewtonError
from ..parallel import agreement
from ..sparse_grid.polynomials import Array
from ..spatial.discretisation import Discretisation

FINER, FINER_DOFS = 2, 30_000  # refinements, and dofs, within which Newton's method is tried anew


def find_branch(forms: Discretisation, finer: Callable[[], Discretisation]) -> Array:
    """The centre's solution. A mesh may be too coarse to have one, so finer ones are tried.

    ``finer`` moves the run to the next uniform refinement. Collective over the run's ranks.
    """
    for _ in range(FINER):
        if forms.space.size_global * 2**forms.space.level.dim > FINER_DOFS:
            break
        with suppress(NewtonError):
            return keep_seed(forms)
        forms = finer()
    return keep_seed(forms)


def keep_seed(forms: Discretisation) -> Array:
    """The centre's solution on this mesh, from which that on the next one starts. Collective."""
    branch = forms.context.branch
    assert branch.centre is not None
    with agreement(forms.context.layout.world):
        u = forms.solution(branch.centre)
        branch.learn(forms.space, u)
    return u
