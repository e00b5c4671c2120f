"""A model without the user's UFL, which keeps a mesh and so its MPI communicators alive."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .forms import Condition, Goal, Integral
from .given import Reading
from .model import Model
from .regions import Regions
from .restatement import Restatement
from .variables import Parameters


@dataclass(frozen=True, eq=False, kw_only=True)
class Graphs:
    """What is left of a plain model on straight cells. The names are as in ``Model``."""

    element: Any
    parameters: Parameters
    masks: list[np.ndarray]
    operator: list[Integral]
    load: list[Integral]
    conditions: list[Condition]
    goals: list[Goal]

    @classmethod
    def of(cls, model: Model) -> "Graphs":
        """Those of a model and all its goals. It needs no communication."""
        functionals = list(map(_without_ufl, model.goal.functionals))
        derivatives = list(map(_without_ufl, model.goal.derivatives))
        return cls(
            element=model.space.ufl_element(),
            parameters=model.parameters,
            masks=model.regions.masks,
            operator=_without_ufl(model.operator),
            load=_without_ufl(model.load),
            conditions=model.conditions,
            goals=[
                replace(goal, functionals=functionals, derivatives=derivatives)
                for goal in model.goals.values()
            ],
        )


class DetachedModel(Model):
    """The graphs on a copy of the first mesh. Construction is collective over its ranks.

    It can be tabulated but not compiled. It has no data functions, so a level must bring its data.
    """

    def __init__(self, graphs: Graphs, mesh: Mesh) -> None:
        self.reading = Reading.LIMIT
        self.mesh = mesh
        self.space = fem.functionspace(mesh, graphs.element)
        self.degree = graphs.element.degree
        self.unknown = fem.Function(self.space)
        self.restatement = Restatement(self.unknown, ())
        self.regions = Regions(mesh, None)
        self.regions.masks = graphs.masks
        self.parameters = graphs.parameters
        self.operator = graphs.operator
        self.load = graphs.load
        self.conditions = graphs.conditions
        # The functionals of another goal may have no graphs.
        self.goals = {str(k): goal.alone() for k, goal in enumerate(graphs.goals)}
        self.goal = self.goals["0"]
        self.is_nonlinear = False
        self.guess = None
        self.nullspace = []
        self.functions = []
        self.formulas = []
        self.balls = []
        self.seamless = {}
        self._is_view = False


def _without_ufl(form: list[Integral]) -> list[Integral]:
    return [
        replace(
            part,
            integrands=(),
            text="" if part.parent else part.words,  # no message quotes a derivative
            parent=part.parent and replace(part.parent, integrands=()),
        )
        for part in form
    ]
