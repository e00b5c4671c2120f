"""What a sample in a batch takes, forecast from global sizes so that all partitions agree.

The constants are microseconds, fitted on one core to problems of 30 to 20,000 dofs in one to three
dimensions. Only their ratios matter, and the forecasts hold within a factor of about two.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from ..assembly.assembler import Assembler
from ..assembly.quadrature import interface_moves, rule_degree
from ..elements.rules import simplex_rule
from ..elements.sites import SERIES
from ..expressions.graph import Node, U, X, Y
from ..model.forms import Integral
from .discretisation import Discretisation
from .ellipticity import Ellipticity

ARITHMETIC, FUNCTION, PRODUCT = 1.5e-3, 8e-3, 1e-4  # per number: a sum, an exp, a term of a GEMM
ENTRY = 4e-3  # per entry of a cell's tensor: to store it, and add it to the array
COMPILED, CUT = 40.0, 2500.0  # per integral: DOLFINx's calls, and finding a moving interface
CUT_CELL = 2.0  # per cell that is searched for it
SINGLE = 500.0  # the calls of a solve that is not in a batch
FLOOR = 3.0  # the calls of one that is
SOLVE = 0.08  # per dof: substitution, the residual and copies
FACTOR = {1: (0.05, 1.0), 2: (0.06, 1.3), 3: (6e-3, 1.75)}  # c and p of c dofs^p, by dimension
MULTIGRID = 4.0  # per dof, which bounds that
CHEAP = {"add", "multiply", "where", "min", "max", "abs", "<", ">", "<=", ">=", "u"}


@dataclass(frozen=True)
class Cost:
    """The time of a sample on one rank, and the numbers in its work arrays."""

    microseconds: float
    numbers: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.microseconds + other.microseconds, self.numbers + other.numbers)


def sample_cost(forms: Discretisation, ellipticity: Ellipticity) -> Cost:
    """The check, assembly, solve and functionals at one point. Not collective."""
    space = forms.space
    factors = forms.operator.factors
    dofs = space.size_global
    tensor = space.bs * space.nodes.shape[1]
    cost = Cost(
        (FLOOR if forms.solvers.choice.batches_on_one_rank else SINGLE) + SOLVE * dofs, 8 * dofs
    )
    if factors is None or len(factors) > 1:
        (scale, power) = FACTOR[space.level.dim]
        entries = space.level.cell_count * tensor**2
        cost += Cost(min(scale * dofs**power, MULTIGRID * dofs), 2 * entries)
    seen: set[Node] = set()  # the forms share their coefficients' values
    for rank, form in [
        (2, forms.operator),
        (1, forms.right_side),
        *((0, f) for f in forms.goal_forms),
    ]:
        cost += _assembly(forms, form, tensor**rank, seen)
    nodes, sites = ellipticity.workload
    return cost + _evaluation(nodes, sites, set()) + _arithmetic(4 * sites * len(nodes))


def evaluation_cost(forms: Discretisation, integrals: Iterable[Integral]) -> float:
    """The microseconds of the coefficients' values alone, at one point. Not collective."""
    cost = Cost(FLOOR / 10)
    seen = set[Node]()
    for integral in integrals:
        nodes = {node for node in (integral.terms or {}).values() if node.depends & Y}
        sites = _extent(forms, integral)[1]
        cost += _evaluation(nodes, sites, seen) + _arithmetic(sites * len(nodes) / 2)
    return cost.microseconds


def _extent(forms: Discretisation, integral: Integral) -> tuple[float, float]:
    """About how many cells and quadrature points an integral has."""
    space = forms.space
    dim = forms.space.level.dim
    cells = float(forms.space.level.cell_count)
    if integral.kind == "exterior_facet":
        cells = 2 * dim * cells ** (1 - 1 / dim)
    degree = rule_degree(integral, space, forms.accuracy) if integral.terms else 2 * space.degree
    return cells, cells * len(simplex_rule(dim, degree).weights)


def _assembly(forms: Discretisation, form: Assembler, entries: int, seen: set[Node]) -> Cost:
    level = forms.space.level
    cost = Cost(0)
    for part in form.repeated:
        integral = part.integral
        cells, sites = _extent(forms, integral)
        nodes = (integral.terms or {}).values()
        part_cost = _evaluation(nodes, sites, seen if part.takes_batches else set())
        part_cost += _arithmetic(sites * len(nodes))
        part_cost += Cost(entries * (ENTRY * cells + PRODUCT * sites * len(nodes)), entries * cells)
        if integral.terms and interface_moves(integral, level, forms.accuracy):
            part_cost += Cost(CUT + CUT_CELL * cells)
        cost += part_cost if part.takes_batches else Cost(COMPILED + 2 * part_cost.microseconds)
    return cost


def _arithmetic(numbers: float) -> Cost:
    return Cost(ARITHMETIC * numbers, numbers)


def _evaluation(roots: Iterable[Node], sites: float, seen: set[Node]) -> Cost:
    """Of the graphs' parts that vary both in space and from sample to sample."""
    cost = Cost(0)
    stack = list(roots)
    while stack:
        if (node := stack.pop()) in seen or not (node.depends & X and node.depends & (Y | U)):
            continue
        seen.add(node)
        series = {arg for arg in node.args if node.op == "add" and arg.products is not None}
        series = series if len(series) >= SERIES else set()
        each = ARITHMETIC if node.op in CHEAP else FUNCTION
        cost += Cost(sites * (each + PRODUCT * len(series)), sites)
        stack += [arg for arg in node.args if arg not in series]
    return cost
