"""Input that is valid, but is unlikely to mean what its author thinks."""

from ufl.algorithms import expand_derivatives
from ufl.classes import CoefficientDerivative
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import FROZEN_ADVICE
from ..expressions.sums import tree_sum
from .checks import terminals
from .given import integrals_of
from .model import Model
from .problem import Problem, Statement

NAMED = 5  # unused variables in one message


def likely_mistakes(problem: Statement, model: Model) -> list[str]:
    """The warnings that a run begins with."""
    messages = []
    if unused := model.parameters.unused(problem.u.function_space.mesh):
        more = f"; and {len(unused) - NAMED} more" if len(unused) > NAMED else ""
        messages.append(
            f"This run does not use every random variable of its mesh: {'; '.join(unused[:NAMED])}"
            f"{more}. {FROZEN_ADVICE}"
        )
    if model.functions and isinstance(problem, Problem) and _is_newton_step(problem):
        messages.append(
            "a is the derivative of a form that is nonlinear in a function, and L holds that "
            "function too. The run solves this one linear Newton step, with the function frozen "
            "at its present values, and not the nonlinear equation. For that, write "
            "NonlinearProblem(F, u)."
        )
    return messages


def _is_newton_step(problem: Problem) -> bool:
    """Whether a is a derivative by a function that stands in L, and remains in a."""
    integrands = [part.integrand() for part in integrals_of(problem.a)]
    derivatives = [
        e
        for root in integrands
        for e in unique_pre_traversal(root)
        if isinstance(e, CoefficientDerivative)
    ]
    if not derivatives:
        return False
    states = terminals(d.ufl_operands[1] for d in derivatives)
    states &= terminals(part.integrand() for part in integrals_of(problem.L))
    return bool(states & terminals([expand_derivatives(tree_sum(integrands))]))
