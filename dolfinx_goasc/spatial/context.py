"""What stays the same on every mesh of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..assembly.assembler import Assembler
from ..assembly.compiler import Compiler
from ..assembly.quadrature import Accuracy
from ..bases.parts import has_lagrange_parts
from ..clock import Clock
from ..elements.space import Space
from ..model.forms import Goal, Integral
from ..model.model import Model
from ..parallel import Layout


@dataclass(frozen=True, eq=False)
class Context:
    """The user's problem and settings, and the run's ranks.

    Attributes:
        petsc_options, snes_options: The user's, for the linear solver and for Newton's method.
        assembly: As for ``solve``; or ``"graphs"``, to tabulate whatever has them.
        degree: That of the whole run, if the run is not to choose it.
        clock: It is asked before work that may take long.
    """

    model: Model
    layout: Layout
    compiler: Compiler
    petsc_options: Mapping[str, Any]
    assembly: str = "auto"
    degree: int | None = None
    snes_options: Mapping[str, Any] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)

    @property
    def tabulates(self) -> bool:
        """Whether integrals with graphs are tabulated. Other elements and cells go to DOLFINx."""
        if self.model.is_native:
            return False
        usual = has_lagrange_parts(self.model.space.ufl_element()) and not self.model.is_mapped
        return self.assembly == "graphs" or (self.assembly == "auto" and usual)

    def assembler(
        self, integrals: Sequence[Integral], rank: int, space: Space, accuracy: Accuracy
    ) -> Assembler:
        """A form's assembler, with the run's back ends. Collective over the run's ranks."""
        return Assembler(integrals, rank, space, accuracy, self.compiler, self.tabulates)

    def for_goal(self, goal: Goal) -> "Context":
        """The context of one goal."""
        return self if goal is self.model.goal else replace(self, model=self.model.for_goal(goal))

    def with_graphs(self) -> "Context":
        """The context for work that reads or alters the graphs, whatever assembles the samples."""
        return self if self.tabulates or self.model.is_native else replace(self, assembly="graphs")
