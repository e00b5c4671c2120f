"""The entry point."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from .. import caveats
from ..assembly.compiler import Compiler
from ..compatibility import release_ufl_traversers
from ..model.mistakes import likely_mistakes
from ..model.model import Model
from ..model.problem import Problem
from ..parallel import Layout, agreement
from ..results.progress import Progress
from ..results.result import Record, Result
from ..spatial.discretisation import Context, Discretisation
from ..spatial.solver import check_options
from .bprs import BPRS, Published
from .default import Default
from .loop import Loop
from .method import Method, Tolerance
from .stopping import Budget, memory_per_rank


def solve(
    problem: Problem,
    goal: Any,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    method: BPRS | None = None,
    comm: MPI.Intracomm | None = None,
    max_iterations: int = 300,
    max_dofs: float | None = None,
    max_seconds: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool = True,
    callback: Callable[[Record], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    assembly: Literal["auto", "dolfinx"] = "auto",
) -> Result:
    """The expectation of a goal, with its error. Collective over ``comm``.

    The mesh is refined, and points are added to a sparse grid or drawn by sampling, until
    ``error <= max(atol, rtol * abs(value))``. A spent budget returns the last result, with
    ``converged=False`` and a warning. The user's mesh, constants and functions are not changed.
    What the error cannot cover is sized in ``result.caveats``, with a warning if it exceeds the
    tolerance.

    Args:
        problem: The PDE.
        goal: A UFL functional of ``problem.u``, or a scalar expression in ``integral`` terms.
        atol: The absolute tolerance; 0 if it is not given.
        rtol: The relative tolerance; 1e-3 if neither is given, and 0 if only ``atol`` is.
        method: ``None`` for the default method, or ``BPRS(...)`` for the published one.
        comm: All ranks of the run; by default the mesh's. If it is larger, its groups, each of
            which holds the mesh, share out the points.
        max_iterations: The longest history.
        max_dofs: The most mesh dofs times points. By default, what fits in memory.
        max_seconds: Once there is a result, no work is begun that would end well after this.
        petsc_options: Options for every linear solve, which override the package's.
        progress: Whether to print a table.
        callback: Gets each history record as it is made, on every rank.
        checkpoint: A path. The run is saved there after each iteration, and continues from it
            if it exists.
        assembly: ``"dolfinx"`` sends every integral through FFCx and DOLFINx. ``"auto"`` tabulates
            those that it can, which is faster and compiles nothing.

    Raises:
        ValueError, TypeError: For bad input, before any solve.
        SolveError: If a sample cannot be solved.
    """
    if not isinstance(problem, Problem):
        raise TypeError("The first argument of solve must be a dolfinx_goasc.Problem.")
    group = problem.u.function_space.mesh.comm
    layout = Layout(group, group if comm is None else comm)
    try:
        with agreement(layout.world):
            tolerance = _tolerance(atol, rtol)
            _check_limits(max_iterations, max_dofs, max_seconds)
            _check_kinds(method, callback, checkpoint, assembly)
            options = check_options({} if petsc_options is None else petsc_options)
        _require_same(
            layout.world,
            atol=atol,
            rtol=rtol,
            method=method,
            max_iterations=max_iterations,
            max_dofs=max_dofs,
            checkpoint=checkpoint is None,
            assembly=assembly,
        )
        # These two may well differ: a time left until a deadline, or a path made on each rank.
        max_seconds, checkpoint = layout.world.bcast(
            (max_seconds, checkpoint and str(Path(checkpoint)))
        )
        callback = _agreed(callback, layout.world)
        with agreement(layout.across):
            model = Model(problem, goal)
            if method is not None and (names := model.parameters.correlated):
                raise ValueError(
                    f"BPRS needs independent variables, and {names} are correlated. Use the "
                    "default method (method=None)."
                )
            context = Context(model, layout, Compiler(model, layout.world), options, assembly)
            runner = Default(context) if method is None else Published(context, method)
        with agreement(layout.world):  # a filter may turn a warning into an error on one rank
            for message in likely_mistakes(problem, model):
                warnings.warn(message, UserWarning, stacklevel=2)
        budget = Budget(max_iterations, max_dofs, max_seconds, _memory(layout.world))
        display = Progress(bool(progress) and layout.world.rank == 0, runner.shares)
        # The matrix products are small, and BLAS threads would only fight the ranks for cores.
        with threadpool_limits(1):
            loop = Loop(runner, tolerance, budget, display, callback, checkpoint)
            result = loop.run(partial(_with_caveats, problem, runner))
    finally:
        layout.close()
        release_ufl_traversers()
    if not result.converged:
        warnings.warn(f"The run did not converge. {result.reason}", RuntimeWarning, stacklevel=2)
    for message in caveats.messages(result.caveats, tolerance(result.value)):
        warnings.warn(message, UserWarning, stacklevel=2)
    return result


def _with_caveats(problem: Problem, method: Method, result: Result) -> Result:
    assert result._origin is not None
    context, space = result._origin.context, result._origin.space
    forms = method.samples.discretisation
    if forms.space is not space or forms.context is not context:  # a later mesh, or not tabulated
        forms.close()
        forms = Discretisation(context, space, method.accuracy(space))
    try:
        return replace(result, caveats=caveats.sizes(problem, result, forms, forms.accuracy))
    finally:
        forms.close()


def _tolerance(atol: Any, rtol: Any) -> Tolerance:
    if atol is None and rtol is None:
        return Tolerance(0.0, 1e-3)
    for name, value in {"atol": atol, "rtol": rtol}.items():
        if value is not None and not 0 <= _number(name, value) < math.inf:
            raise ValueError(f"{name} must be finite and not negative, but is {value}.")
    if not (atol or rtol):
        raise ValueError(
            "The tolerances are zero, which no run can meet. Make atol or rtol positive."
        )
    return Tolerance(float(atol or 0), float(rtol or 0))


def _check_limits(max_iterations: Any, max_dofs: Any, max_seconds: Any) -> None:
    if not isinstance(max_iterations, Integral) or isinstance(max_iterations, bool):
        raise TypeError(f"max_iterations must be an integer, not {max_iterations!r}.")
    for name, value in {"max_iterations": max_iterations, "max_dofs": max_dofs}.items():
        if value is not None and not _number(name, value) >= 1:
            raise ValueError(f"{name} must be at least 1, but is {value}.")
    if max_seconds is not None and not _number("max_seconds", max_seconds) >= 0:
        raise ValueError(f"max_seconds must not be negative, but is {max_seconds}.")


def _check_kinds(method: Any, callback: Any, checkpoint: Any, assembly: Any) -> None:
    if not (isinstance(assembly, str) and assembly in ("auto", "dolfinx")):
        raise ValueError(f'assembly must be "auto" or "dolfinx", not {assembly!r}.')
    if not (method is None or isinstance(method, BPRS)):
        raise TypeError(f"method must be None or BPRS(...), not {method!r}.")
    if not (callback is None or callable(callback)):
        raise TypeError("callback must be a function of one history record.")
    if not (checkpoint is None or isinstance(checkpoint, str | os.PathLike)) or checkpoint == "":
        raise TypeError(f"checkpoint must be a path, not {checkpoint!r}.")


def _require_same(world: MPI.Intracomm, **keywords: Any) -> None:
    """Ranks that stopped at different times would wait for each other for ever."""
    first, *others = world.allgather(keywords)
    for name, value in first.items():
        if any(other[name] != value for other in others):
            raise ValueError(f"The ranks were given different values of {name}. Give all the same.")


def _agreed(
    callback: Callable[[Record], Any] | None, world: MPI.Intracomm
) -> Callable[[Record], None]:
    """The callback, with its errors raised on every rank, also on those that have none."""

    def call(record: Record) -> None:
        with agreement(world):
            if callback is not None:
                callback(record)

    return call


def _number(name: str, value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return float(value)


def _memory(world: MPI.Intracomm) -> float:
    nodes = world.allgather(MPI.Get_processor_name())
    return float(world.allreduce(memory_per_rank(nodes.count(nodes[world.rank])), MPI.MIN))
