"""The solved points on one mesh."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..parallel import Scattered
from ..sparse_grid.grid import Block
from ..sparse_grid.polynomials import Array
from ..spatial.batches import Batches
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
        self.discretisation = discretisation
        self.ellipticity = ellipticity
        self._duals = duals
        self.known = {} if known is None else known
        self.guesses: dict[Hashable, Array] = {}
        self.resumed = False

    def solve(self, points: Mapping[Any, Array]) -> None:
        """Add the missing points of the independent variables. Collective over the run's ranks."""
        missing = [(key, y) for key, y in points.items() if key not in self]
        forms = self.discretisation
        if missing and (parameters := forms.model.parameters).coupled_columns:
            keys, x = zip(*missing, strict=True)
            missing = list(zip(keys, parameters.coupled(np.array(x)), strict=True))
        new = {y.tobytes(): (key, y) for key, y in missing if y.tobytes() not in self.known}
        self._solve(new)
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

    def _solve(self, new: dict[bytes, tuple[Hashable, Array]]) -> None:
        """Share out the points: singly if they have duals or guesses, and otherwise in batches."""
        layout = self.discretisation.context.layout
        fields = dict[bytes, Array]()
        singles = [own for own in new.values() if self._duals or own[0] in self.guesses]
        found = layout.map(self._single, singles)
        if y := [y for key, y in new.values() if not (self._duals or key in self.guesses)]:
            batches = Batches.of(self.discretisation, self.ellipticity)
            parts = [np.array([y[k] for k in rows]) for rows in layout.shares(len(y), batches.size)]
            for own in layout.map(partial(self._batch, batches, fields), parts, "samples"):
                found += own
        for sample in found:
            name = sample.y.tobytes()
            self.known[name] = replace(sample, u=fields.get(name, sample.u))

    def _single(self, item: tuple[Hashable, Array]) -> Sample:
        (key, y) = item
        forms = self.discretisation
        u = self.guesses.get(key)
        z = None
        if self._duals:
            self.ellipticity.check(y)
            system = forms.system(y)
            u = system.primal() if u is None else u
            z = system.dual(u)
        assert u is not None
        return replace(self._sample(y, u, forms.functionals(y, u)), u=u, z=z)

    def _batch(self, batches: Batches, fields: dict[bytes, Array], y: Array) -> list[Sample]:
        """The samples without their fields, which stay here."""
        found, functionals = batches(y)
        fields.update(zip((own.tobytes() for own in y), found, strict=True))
        return list(map(self._sample, y, found, functionals))

    def _sample(self, y: Array, u: Array, functionals: Array) -> Sample:
        forms = self.discretisation
        outputs = np.append(forms.goal(y, functionals), functionals)
        return Sample(y, None, None, outputs, forms.space.sketch(u))


class Transformed(Samples):
    """A function of the goal, as an ``Integrand``. It shares the solves of some ``samples``."""

    def __init__(self, samples: Samples, function: Callable[[Array], Array]) -> None:
        super().__init__(samples.discretisation, samples.ellipticity, False, samples.known)
        self._function = function
        self.resumed = samples.resumed

    def outputs(self, keys: Iterable[Hashable]) -> Array:
        """The function's values, followed by the functionals."""
        outputs = super().outputs(keys)
        outputs[..., :1] = self._function(outputs[..., :1])
        return outputs
