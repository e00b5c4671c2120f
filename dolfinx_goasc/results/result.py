"""What a run returns."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..arrays import Array
from ..parallel import lasting
from ..stochastic.choice import GRID
from ..stochastic.statistic import MEAN, PROBABILITY, Statistic
from . import archive, encoding, mesh_encoding
from .encoding import Stored
from .handover import Handover, Resume
from .origin import Origin
from .packing import FOR_A_RUN, make_room
from .solution import Solution
from .surrogate import Surrogate

SPLIT = {
    "quadrilateral": "The quadrilaterals were split into triangles.",
    "hexahedron": "The hexahedra were split into tetrahedra.",
}
NOT_REFINED = "The mesh is the model (refine=False), so the error covers the parameters alone."


@dataclass(frozen=True)
class Record:
    """One iteration.

    Attributes:
        value, error: As in ``Result``.
        dofs: Mesh dofs times ``points``, over all ranks and with the Dirichlet dofs.
        points: The number of collocation points, without the margin; or that of the samples on
            this iteration's mesh.
        seconds: The run's time so far, with that of the runs that it resumes.
        parts: The method's own figures. The default method has the shares ``"mesh"`` and
            ``"parameter"`` of the error, and ``"newton"`` for a nonlinear equation. With
            ``refine=False`` there is only ``"parameter"``. ``BPRS`` has
            the paper's estimates and indicators, and the ``"uncorrected"`` value.
        rule: ``"grid"`` or ``"sampling"``: how the parameters were integrated over.
        goal: Its goal's name, if ``solve`` was given a dict.
        degree: That of the elements.

    Example:
        >>> last = result.history[-1]
        >>> (last.value, last.error, last.degree) == (result.value, result.error, result.degree)
        True
        >>> last.rule, last.goal, last.dofs % last.points, last.seconds > 0
        ('grid', None, 0, True)
        >>> last.parts["mesh"] < last.error
        True
    """

    value: float
    error: float
    dofs: int
    points: int
    seconds: float
    parts: Mapping[str, float]
    rule: str = GRID
    goal: str | None = None
    degree: int = 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of ``solve``. Every rank holds the same numbers.

    It prints the value to the digits that its error supports, and then any caveats.

    Attributes:
        value: The goal's expectation, or the statistic that was asked for.
        error: The method's estimate of the error in ``value``.
        converged: Whether the tolerance was met.
        reason: Why the run ended.
        history: One record per iteration.
        points: The (n, M) collocation points without the margin, or the samples on the last
            mesh, in the variables' own units. Samples may be weighted, so a plain average over
            them is not the mean.
        names: The names of the M columns.
        surrogate: The goal as a function of the parameters. For a probability, the quantity that is
            compared with a number; or else the difference of the two sides, with the largest for
            ``Or`` and the least for ``And``.
        solution: The field as a function of the parameters.
        caveats: What ``error`` cannot cover, with a rough size of its effect on ``value``. The
            keys are ``"geometry"``, ``"data"`` and ``"truncation"``; one that does not apply is
            absent, and one whose size could not be estimated is infinite.
        solves: The number of points that the run has solved, on all its meshes and for all its
            goals. Those in the enriched space count too.

    Example:
        >>> result.converged, result.names, result.caveats
        (True, ['k'], {})
        >>> abs(result.value - 0.02436014) <= result.error
        True
        >>> result.reason
        'The estimated error is within the tolerance.'
        >>> result.mesh.topology.dim, result.points.shape[1], result.solves > len(result.points)
        (2, 1, True)
        >>> result.save_history("history.csv")
    """

    value: float
    error: float
    converged: bool
    reason: str
    history: list[Record]
    points: Array
    names: list[str]
    surrogate: Surrogate
    solution: Solution
    _comm: MPI.Intracomm
    _resume: Resume
    _handover: Handover
    caveats: Mapping[str, float] = field(default_factory=dict)
    solves: int = 0
    _statistic: Statistic = field(default_factory=Statistic)
    _number: int = 0  # of this goal among the run's

    @property
    def mesh(self) -> Mesh:
        """The last mesh. Its cells are simplices, which are curved if the user's cells were.

        With ``refine=False`` it has the user's own cells.

        One rank may read it alone. If the result has been packed to spare communicators, that rank
        has ``comm``, the geometry's arrays, the index maps' sizes and the cells' vertices, and any
        other use is collective.
        """
        return self.solution._mesh

    @property
    def degree(self) -> int:
        """The degree of the last iteration's elements; in a mixed space, the highest."""
        return int(self.solution._field_element.degree)

    def __repr__(self) -> str:
        last = self.history[-1]
        label = "E[Q]" if self._statistic.kind == MEAN else str(self._statistic)
        if last.goal is not None:
            label = f"{last.goal}: {label}"
        number = with_error(self.value, self.error, self._statistic.kind)
        state = "converged" if self.converged else "NOT converged"
        noun = "point" if last.rule == GRID else "sample"
        lines = [
            f"{label} = {number} ({state})",
            self.reason,
            f"{_counted(len(self.history), 'iteration')}, {last.dofs // last.points:,} mesh dofs x "
            f"{_counted(last.points, noun)}, degree {last.degree}, "
            f"{_counted(len(self.names), 'parameter')}, {last.seconds:.1f} s",
        ]
        if self._handover.split is not None:
            lines.append(SPLIT[self._handover.split])
        if not self._handover.is_refined:
            lines.append(NOT_REFINED)
        if self.caveats:
            sizes = ", ".join(f"{key} ({roughly(size)})" for key, size in self.caveats.items())
            lines.append(f"Not covered by the error: {sizes}")
        return "\n".join(lines)

    def save(self, path: str | PathLike[str]) -> None:
        """Store the result, atomically. Collective over the run's ranks.

        ``load`` reads the file. If the run had one goal, ``solve(..., checkpoint=path)`` continues
        from it.
        """
        _write([self], path, together=False)

    def save_history(self, path: str | PathLike[str]) -> None:
        """Write the history as CSV, one row per iteration. Collective over the run's ranks.

        The column ``sampled`` is the record's ``rule``, as 0 or 1.
        """
        text = io.StringIO()
        parts = list(self.history[-1].parts)
        rows = [
            [
                k,
                r.value,
                r.error,
                r.dofs,
                r.points,
                r.seconds,
                *(r.parts[p] for p in parts),
                int(r.rule != GRID),
                r.degree,
            ]
            for k, r in enumerate(self.history)
        ]
        head = [
            "iteration",
            "value",
            "error",
            "dofs",
            "points",
            "seconds",
            *parts,
            "sampled",
            "degree",
        ]
        csv.writer(text).writerows([head, *rows])
        archive.replace(path, lambda file: file.write(text.getvalue().encode()), self._comm)

    def _writer(self) -> int:
        """The rank of the run at which the first group gathers its data. Collective."""
        return int(self._comm.allgather(self._handover.stored.has_whole_arrays()).index(True))

    def _origin(self) -> Origin | None:
        """What is left of the run. Collective over its ranks, if that has been packed."""
        origins = self._handover.origins
        return None if origins is None else origins.get()[self._number]


def save_together(results: Sequence[Result], path: str | PathLike[str]) -> None:
    """Store all results of one run, as its checkpoint. Collective over the run's ranks."""
    _write(results, path, together=results[0].history[-1].goal is not None)


def _write(results: Sequence[Result], path: str | PathLike[str], together: bool) -> None:
    header, arrays = encoding.encode(results)
    archive.write(path, header | {"dict": together}, arrays, results[0]._comm, results[0]._writer())


def load(path: str | PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> Any:
    """Read a saved result or a checkpoint, with its mesh spread over ``comm``. Collective.

    Returns:
        A ``Result``; or a dict of them, for the checkpoint of a run that was given a dict of goals.

    Example:
        >>> result.save("run.goasc")
        >>> goasc.load("run.goasc").value == result.value
        True
    """
    header, arrays = archive.read(path, comm)
    if header["discretisation"] != archive.ON_A_MESH:
        raise ValueError(f"{path} holds no solution on a mesh, but {header['discretisation']!r}.")
    make_room(comm, FOR_A_RUN)
    stored = Stored.shared(header, arrays, comm)
    on_mesh = mesh_encoding.decode(stored, comm)
    handover = Handover(
        solution=on_mesh.solution,
        stored=on_mesh,
        split=on_mesh.split,
        is_refined=on_mesh.is_refined,
    )
    results = {}
    for k, goal in enumerate(stored.goals):
        history = [Record(**record) for record in goal["history"]]
        last = history[-1]
        resume = Resume(
            method=header["method"],
            fingerprint=stored.arrays["fingerprint"],
            cache=goal["cache"],
            tables=stored.tables,
        )
        results[last.goal] = Result(
            value=last.value,
            error=last.error,
            converged=goal["converged"],
            reason=goal["reason"],
            history=history,
            points=stored.points(k),
            names=header["names"],
            surrogate=stored.surrogate(k),
            solution=handover.solution,
            caveats=goal["caveats"],
            solves=header["solves"],
            _comm=lasting(comm),
            _resume=resume,
            _handover=handover,
            _statistic=Statistic(**goal["statistic"]),
        )
    return results if header.get("dict") else results[last.goal]


def roughly(size: float) -> str:
    """The size of a caveat, in words."""
    return f"about {size:.1e}" if math.isfinite(size) else "size unknown"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def with_error(value: float, error: float, kind: str = MEAN) -> str:
    """The value to the digits that the error supports, and the error rounded up to two."""
    if not 0 < error < math.inf:
        return f"{value:.6g} +- {error:g}"
    last = math.floor(math.log10(error)) - 1
    digits = math.ceil(round(error / 10.0**last, 6))
    error = digits * 10.0**last
    last = last + (digits == 100)
    lead = math.floor(math.log10(max(abs(value), error)))
    if lead >= (-3 if kind == PROBABILITY else -5) and last <= 0:
        return f"{value:z.{-last}f} +- {error:.{-last}f}"
    scaled: Any = np.array([value, error]) / 10.0**lead
    return f"({scaled[0]:z.{lead - last}f} +- {scaled[1]:.{lead - last}f})e{lead:+03d}"
