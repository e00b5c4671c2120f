"""The solved points on one mesh."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..parallel import Scattered
from ..sparse_grid.grid import Block
from ..sparse_grid.polynomials import Array
from ..spatial import reduced
from ..spatial.discretisation import Discretisation
from ..spatial.ellipticity import Ellipticity


@dataclass(frozen=True, eq=False)
class Sample:
    """One solved point.

    Attributes:
        u, z: The local primal and dual fields. Without a dual, only the group that solved it has u.
        outputs: The goal, followed by its functionals.
        sketch: That of u.
    """

    y: Array
    u: Any
    z: Array | None
    outputs: Array
    sketch: Array

    @property
    def goal(self) -> float:
        """The goal's value."""
        return float(self.outputs[0])


class Samples(dict[Hashable, Sample]):
    """A goal on one mesh, as an ``Integrand``. One group solves a point, and tells all.

    Attributes:
        known: The points that any goal has solved on this mesh, by their bytes.
        guesses: Fields from a checkpoint, which stand in for the primal solves at their keys.
        resumed: Whether the present iteration repeats a checkpoint's last one.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        ellipticity: Ellipticity,
        duals: bool,
        known: dict[bytes, Sample] | None = None,
    ) -> None:
        self.discretisation, self.ellipticity, self._duals = discretisation, ellipticity, duals
        self.known = {} if known is None else known
        self.guesses: dict[Hashable, Array] = {}
        self.resumed = False

    def solve(self, points: Mapping[Any, Array]) -> None:
        """Add the missing points of the independent variables. Collective over the run's ranks."""
        missing, forms = (
            [(key, y) for key, y in points.items() if key not in self],
            self.discretisation,
        )
        if missing and (parameters := forms.model.parameters).coupled_columns:
            keys, x = zip(*missing, strict=True)
            missing = list(zip(keys, parameters.coupled(np.array(x)), strict=True))
        new = {y.tobytes(): (key, y) for key, y in missing if y.tobytes() not in self.known}
        own_fields: dict[bytes, Array] = {}
        solved = forms.context.layout.map(
            partial(self._sample, own_fields), [*new.values()], "sample"
        )
        for name, sample in zip(new, solved, strict=True):
            self.known[name] = sample if self._duals else replace(sample, u=own_fields.get(name))
        forms.context.layout.solves += len(new)
        for key, y in missing:
            self[key] = own = self.known[y.tobytes()]
            if y.tobytes() not in new:  # it may hold another goal's value
                functionals = own.outputs[1:]
                self[key] = replace(own, outputs=np.append(forms.goal(y, functionals), functionals))

    def outputs(self, keys: Iterable[Hashable]) -> Array:
        """The (keys, 1 + functionals) outputs."""
        return np.array([self[key].outputs for key in keys])

    def fields(self, keys: Iterable[Hashable]) -> Scattered:
        """The local fields at solved points."""
        return Scattered(self.discretisation.context.layout.across, [self[key].u for key in keys])

    def field_shares(self, blocks: Sequence[Block]) -> list[float]:
        """About the norm of what each block adds to u, over that of u at the centre; at most 1."""
        squares = [np.sum(self[()].sketch ** 2)]
        for block in blocks:
            fields = block.to_surplus @ [self[key].sketch for key in block.tensor]
            squares.append(np.sum((block.to_spectrum.T @ block.to_spectrum) * (fields @ fields.T)))
        centre, *norms = np.sqrt(np.abs(squares))
        return [float(norm / max(centre, norm)) if norm else 0.0 for norm in norms]

    def _sample(self, fields: dict[bytes, Array], item: tuple[Hashable, Array]) -> Sample:
        (key, y), discretisation = item, self.discretisation
        u, z = self.guesses.get(key), None
        if u is None or self._duals:
            self.ellipticity.check(y)
            system = discretisation.system(y)
            if u is None:
                u = system.primal() if self._duals else reduced.solution(system)
            z = system.dual(u) if self._duals else None
        functionals = discretisation.functionals(y, u)
        outputs, fields[y.tobytes()] = (
            np.append(discretisation.goal(y, functionals), functionals),
            u,
        )
        return Sample(y, u if self._duals else None, z, outputs, discretisation.space.sketch(u))


class Transformed(Samples):
    """A function of the goal, as an ``Integrand``. It shares the solves of some ``samples``."""

    def __init__(self, samples: Samples, function: Callable[[Array], Array]) -> None:
        super().__init__(samples.discretisation, samples.ellipticity, False, samples.known)
        self._function, self.resumed = function, samples.resumed

    def outputs(self, keys: Iterable[Hashable]) -> Array:
        """The function's values, followed by the functionals."""
        outputs = super().outputs(keys)
        outputs[..., :1] = self._function(outputs[..., :1])
        return outputs
