"""Whether the Jacobian turns singular between two roots, which then lie on different branches.

With J₀ and J₁ their Jacobians, some matrix (1 - t) J₀ + t J₁ is singular just if J₁⁻¹J₀ has a
negative eigenvalue. The two roots of a quadratic give -1, however close they are. Unlike the sign
of the determinant, this also shows an even number of such modes, and it suits any linear solver.

Arnoldi's method seeks that eigenvalue. It starts from the roots' difference, and with equal weight
from the part of it that is due to the nonlinearity, in which a close second root stands out. A mode
that breaks a symmetry of both roots is in neither, so a perfect column stays straight.
"""

from collections.abc import Callable, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np

from ...arrays import Array
from ...elements.space import Space
from ...errors import IllConditionedError
from ...parallel import total
from ...spatial.system import System
from .system import Root

NEAR_STEPS, FAR_STEPS = 8, 30  # of Arnoldi's method: between neighbours, and from a guess
HIDDEN = 1e-4  # of the start: once GMRES would leave no more, no larger mode is unseen
ROUNDING = 1e-10  # of each component of the fields: a smaller difference is none
NEGLIGIBLE = 1e-10  # of the largest component: a smaller one may be rounding error
RTOL = 1e-5  # of an iterative solver, which must be well below HIDDEN
LONG = 0.1  # of the root: after a longer last step, its Jacobian does not stand for the root's
CURVED = 0.25  # of the difference: with more of it nonlinear, the two ends do not tell all
BETWEEN = 0.5, 0.25, 0.75, 0.125  # where the Jacobian is then tested too


def crosses_fold(start: Root, end: Root, jacobian: System, far: bool) -> bool:
    """Whether the Jacobian is seen to turn singular on the way. Collective over the mesh's ranks.

    Args:
        start: A root on the branch.
        end: The root in question.
        jacobian: That of the last step towards ``end``, whose factors are at hand.
        far: Whether ``start`` is a mere guess. Only the two ends are then compared.
    """
    space = end.equation.forms.space
    weights = _weights(space, start.u, end.u)
    difference = end.u - start.u

    def norm(field: Array) -> float:
        return float(np.sqrt(total(space.comm, weights @ np.square(field[: space.owned]))))

    assert jacobian.around is not None
    if norm(end.u - jacobian.around) > LONG * norm(end.u):  # a step may land on a root by chance
        jacobian = end.equation.jacobian(end.u)
    free = np.where(end.equation.forms.constraints.fixed, 0, difference)
    solved = partial(_solved, jacobian)
    nonlinear = solved(end.equation.residual(start.u) + jacobian.times(difference))
    if nonlinear is None:  # the new equation is not defined at the old root
        nonlinear = free
    parts = [part / norm(part) for part in (nonlinear, free) if norm(part) > ROUNDING * norm(end.u)]
    if not parts:
        return False
    first = max(parts[0] + parts[-1], parts[0] - parts[-1], key=norm)  # so that they do not cancel
    first /= norm(first)

    def is_opposed(other: System) -> bool:
        steps = FAR_STEPS if far else NEAR_STEPS
        visited = []

        def operator(field: Array) -> Array | None:
            visited.append(field)
            return solved(other.times(field))

        if np.all(ritz_values(operator, first, weights, steps, space.comm).real >= 0):
            return False
        return not _are_definite((other, jacobian), np.array(visited))

    if is_opposed(start.equation.jacobian(start.u)):
        return True
    # Two folds, as of an S-shaped curve, leave the ends alike.
    shares = BETWEEN if not far and norm(nonlinear) > CURVED * norm(difference) else ()
    equations = (start.equation.towards(end.equation, share) for share in shares)
    return any(
        is_opposed(equation.jacobian(start.u + share * difference))
        for equation, share in zip(equations, shares, strict=True)
    )


def ritz_values(
    operator: Callable[[Array], Array | None],
    start: Array,
    weights: Array,
    steps: int,
    comm: MPI.Intracomm,
) -> np.ndarray:
    """Estimates of the eigenvalues whose modes make up ``start``. Collective over ``comm``.

    A polynomial that is one at zero, with its roots to the right, exceeds one at a negative
    number. So GMRES cannot reduce such a mode before a Ritz value is on the left.

    Args:
        operator: It maps local fields, and gives ``None`` for one whose image is not finite.
        start: A local field of norm one.
        weights: Those of the inner product, for the owned dofs.
        steps: The most products.
        comm: The mesh's communicator.
    """
    basis = [start]
    owned = len(weights)
    hessenberg = np.zeros((steps + 1, steps))
    for k in range(steps):
        if (image := operator(basis[k])) is None:
            return np.empty(0)
        vectors = np.array(basis)
        for _ in range(2):  # one pass of Gram and Schmidt does not leave it orthogonal
            parts = total(comm, vectors[:, :owned] @ (weights * image[:owned]))
            image = image - parts @ vectors
            hessenberg[: k + 1, k] += parts
        hessenberg[k + 1, k] = np.sqrt(total(comm, weights @ np.square(image[:owned])))
        orthogonal, _ = np.linalg.qr(hessenberg[: k + 2, : k + 1], mode="complete")
        if abs(orthogonal[0, -1]) <= HIDDEN or not hessenberg[k + 1, k]:
            break
        basis.append(image / hessenberg[k + 1, k])
    return np.linalg.eigvals(hessenberg[: k + 1, : k + 1])


def _are_definite(jacobians: Sequence[System], fields: Array) -> bool:
    """Whether all have one sign on the span of some (n, local dofs) fields. Collective.

    No blend of them is then singular there. J₁⁻¹J₀ is far from normal for a slender body that has
    turned, and may have a Ritz value on the left although all its eigenvalues are positive.
    """
    energies = []
    for jacobian in jacobians:
        loads = np.array([jacobian.times(field) for field in fields])
        products = total(jacobian.forms.space.comm, loads @ fields.T)
        energies.append(np.linalg.eigvalsh(products + products.T))
    return bool(np.min(energies) > 0 or np.max(energies) < 0)


def _solved(jacobian: System, load: Array) -> Array | None:
    """The solution for a load of the test; ``None`` if it is not finite, or is lost in rounding.

    These loads are rough, and lose more digits than the problem's own. That must neither end the
    run nor enter its bar.
    """
    forms = jacobian.forms
    if not total(forms.space.comm, np.isfinite(load).all(), MPI.MIN):
        return None
    unrefined = jacobian.solvers.unrefined
    try:
        return jacobian.solve(load, rtol=RTOL)
    except IllConditionedError:
        return None
    finally:
        jacobian.solvers.unrefined = unrefined


def _weights(space: Space, *fields: Array) -> Array:
    """The weights of an inner product over the owned dofs, with a unit for each component."""
    groups = np.zeros(space.size, dtype=int)
    in_cells = [dofs for part in space.parts for dofs in part.dofs]
    by_cell = space.of_cells(np.arange(len(space.nodes)))
    for group, dofs in enumerate(in_cells):
        groups[by_cell[:, dofs]] = group
    sizes = np.zeros(len(in_cells))
    np.maximum.at(sizes, groups, np.abs(fields).max(axis=0))
    sizes = total(space.comm, sizes, MPI.MAX)
    units = np.maximum(sizes, max(NEGLIGIBLE * sizes.max(), 1e-100))
    return np.asarray(units[groups[: space.owned]] ** -2)
