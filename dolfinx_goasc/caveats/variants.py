"""Copies of a run's discretisation with other corners, data or integrands, on the same dofs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..assembly.compiler import Compiler
from ..copies import altered
from ..expressions import graph
from ..expressions.graph import Node
from ..meshes.level import Data, Level
from ..model.forms import Integral
from ..model.model import Model
from ..parallel import fetch
from ..spatial.discretisation import Discretisation
from .comparison import Run


def variant(run: Run, model: Model, **attributes: Any) -> Discretisation:
    """The discretisation of ``model`` on a level with these attributes.

    It is for assembly only. Construction is collective over the run's ranks.
    """
    context = run.forms.context
    space = run.forms.space
    compiler: Compiler = altered(context.compiler, model=model)
    level = altered(space.level, model=model, **attributes)
    context = replace(context, model=model, compiler=compiler)
    return run.forms.on(altered(space, level=level), run.accuracy, context)


def with_integrals(model: Model, change: Callable[[Integral], Integral], **more: Any) -> Model:
    """The model with each integral changed."""
    functionals = [list(map(change, form)) for form in model.goal.functionals]
    # The goal's derivatives are only looked at. Compiling them again would be wasted.
    graphs = ([p for p in form if p.terms is not None] for form in model.goal.derivatives)
    derivatives = [list(map(change, form)) for form in graphs]
    goal = replace(model.goal, functionals=functionals, derivatives=derivatives)
    operator = list(map(change, model.operator))
    load = list(map(change, model.load))
    return altered(model, operator=operator, load=load, goal=goal, **more)


def data_leaves(nodes: Iterable[Node]) -> list[Node]:
    """The leaves that stand for data functions. Each has (function, component, derivative)."""
    return [node for node in graph.walk(nodes) if node.op == "data"]


def on_ancestors(level: Level, table: Array) -> Array:
    """A table over the first mesh's owned cells, in the rows of ``level.slot``. Collective."""
    return fetch(level.model.mesh.comm, [table], np.unique(level.ancestors))[0]


def cellwise(element: Any, values: Array) -> Data:
    """Data from their (ancestors, nodes, components) values, which need not be continuous."""
    nodes = np.arange(len(values) * element.dim).reshape(len(values), element.dim)
    return Data(element, nodes, values.reshape(nodes.size, values.shape[2]))


def with_data(level: Level, new: Mapping[int, Data]) -> list[Data]:
    """The level's data, with some replaced."""
    return [new.get(k, data) for k, data in enumerate(level.data)]
