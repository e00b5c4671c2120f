"""The problem -div(k grad u) = f with a linear goal, as the graphs of its data."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..expressions.graph import Node

DataFunction = list[tuple[int | None, Node]]
"""A function of position and parameters: a sum of graphs, each confined to a region."""


class Datum(NamedTuple):
    """A graph, its name in messages, and the cells or facets on which it counts."""

    node: Node
    name: str
    on_facets: bool
    region: int | None


@dataclass(frozen=True, eq=False)
class Functional:
    """v -> ∫ (density v + vector · grad v + offset) dx + ∫ (trace v + trace_offset) ds."""

    vector: list[DataFunction]
    density: DataFunction = field(default_factory=list)
    offset: DataFunction = field(default_factory=list)
    trace: DataFunction = field(default_factory=list)
    trace_offset: DataFunction = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Diffusion:
    """A problem that the bounds cover.

    Attributes:
        coefficient: k.
        load, goal: The right-hand sides of the primal and the dual problem.
        constant: The part of the goal that stands outside its integrals.
    """

    coefficient: DataFunction
    load: Functional
    goal: Functional
    constant: Node

    def functions(self, on_facets: bool) -> Iterator[tuple[str, DataFunction]]:
        """The data on cells or on facets, each with its name in messages."""
        if not on_facets:
            yield "the coefficient", self.coefficient
        for name, f in ("the load", self.load), ("the goal", self.goal):
            parts = [f.trace, f.trace_offset] if on_facets else [f.density, f.offset, *f.vector]
            yield from ((name, part) for part in parts if part)

    def data(self) -> list[Datum]:
        """All of the graphs."""
        return [
            Datum(node, name, on_facets, region)
            for on_facets in (False, True)
            for name, part in self.functions(on_facets)
            for region, node in part
        ] + [Datum(self.constant, "the goal", False, None)]
