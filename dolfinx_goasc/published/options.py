"""The settings of the published algorithm."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, get_args, get_type_hints


@dataclass(frozen=True, kw_only=True)
class BPRS:
    """The algorithm of Bespalov, Praetorius, Round and Savinov, by default as published.

    Its estimate hides constants, and is no error bar.

    It takes the mean of a goal, for a linear equation in a continuous Lagrange space of degree 1 on
    straight cells, with independent, continuous, bounded laws. It refuses all else, null spaces
    included, since its theory does not cover them.

    Attributes:
        theta_mesh, theta_grid: Dörfler's fractions for edge midpoints and for indices.
        nodes: The nested nodes.
        marking: ``"pooled"`` marks the weighted indicators of all points at once. With
            ``"pointwise"``, each point marks its own squared indicators, and the union is taken.
        choice: The mesh is refined if its two cumulative indicators are the larger pair by
            their sum of ``"squares"``, their ``"maximum"`` or their ``"product"``.
        join: Of the primal and the dual marked set, take the ``"smaller"``, the ``"union"``, or
            the smaller ``"enlarged"`` by as many of the other's largest. ``"primal"`` ignores the
            dual in all marking, which is adaptivity without regard to the goal.
        estimate_every: The estimates, with their solves on the fine mesh, are made on every
            such step. On the others, ``error`` is infinite.
        quadrature: Where the correction cannot be integrated exactly, use the ``"nested"`` grid
            with its reduced margin, or the ``"gauss"`` sparse rule on the same indices.

    Example:
        >>> linear = fem.functionspace(msh, ("Lagrange", 1))
        >>> w, z = ufl.TrialFunction(linear), ufl.TestFunction(linear)
        >>> form = k * ufl.inner(ufl.grad(w), ufl.grad(z)) * dx
        >>> paper = goasc.Problem(form, z * dx, bcs=[goasc.Dirichlet(0.0)])
        >>> run = goasc.solve(paper, paper.u * dx, atol=5e-4, method=goasc.BPRS(), progress=False)
        >>> round(run.value, 3)
        0.024
    """

    theta_mesh: float = 0.3
    theta_grid: float = 0.3
    nodes: Literal["clenshaw-curtis", "leja"] = "clenshaw-curtis"
    marking: Literal["pooled", "pointwise"] = "pooled"
    choice: Literal["squares", "maximum", "product"] = "squares"
    join: Literal["smaller", "union", "enlarged", "primal"] = "smaller"
    estimate_every: int = 1
    quadrature: Literal["nested", "gauss"] = "nested"

    def __post_init__(self) -> None:
        for name, hint in get_type_hints(BPRS).items():
            value = getattr(self, name)
            if get_args(hint) and value not in get_args(hint):
                raise ValueError(f"{name} must be one of {get_args(hint)}, not {value!r}.")
            if hint is float and not (isinstance(value, Real) and 0 < float(value) <= 1):
                raise ValueError(f"{name} must lie in (0, 1], not {value!r}.")
            if hint is int and not (isinstance(value, Integral) and int(value) >= 1):
                raise ValueError(f"{name} must be a positive integer, not {value!r}.")
