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
from ..bases.relatives import has_degrees, least_degree
from ..compatibility import release_ufl_traversers
from ..errors import attach_result
from ..model.limits import deep_stack, require_few_goals
from ..model.mistakes import likely_mistakes
from ..model.model import Model
from ..model.problem import Statement
from ..parallel import Layout, agreement
from ..results.packing import FOR_A_RUN, make_room
from ..results.progress import Progress
from ..results.result import SPLIT, Record, Result
from ..spatial.discretisation import Context, Discretisation
from ..spatial.options import check_options
from ..stochastic.statistic import MEAN
from .bprs import BPRS, Published
from .default import default_methods
from .goal_run import GoalRun
from .loop import Loop
from .method import Tolerance
from .stopping import Budget, memory_per_rank

MOST_DEGREE = 10  # the rules end at degree 30, which the enriched space then nears


def solve(
    problem: Statement,
    goal: Any,
    *,
    atol: float | Mapping[Any, float] | None = None,
    rtol: float | Mapping[Any, float] | None = None,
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
    degree: int | Literal["auto"] = "auto",
) -> Any:
    """The expectation of a goal, or another statistic of it, with its error.

    The mesh is refined, and points are added to a sparse grid or drawn by sampling, until
    ``error <= max(atol, rtol * abs(value))``. A spent budget returns the last result, with
    ``converged=False`` and a warning. The user's mesh, constants and functions are not changed.
    What the error cannot cover is sized in ``result.caveats``, with a warning if it exceeds the
    tolerance. Collective over ``comm``.

    Args:
        problem: A ``Problem`` or a ``NonlinearProblem``.
        goal: A UFL functional of ``problem.u``, or a scalar expression in ``integral`` terms;
            a ``variance``, ``std``, ``probability``, ``quantile`` or ``tail_mean``; or a dict of
            any of these, which then share one mesh and their solves.
        atol: The absolute tolerance; 0 if it is not given. For a dict of goals, it may be a dict.
        rtol: The relative tolerance; 1e-3 if neither is given, and 0 if only ``atol`` is. It too
            may be a dict.
        method: ``None`` for the default method, or ``BPRS(...)`` for the published one.
        comm: All ranks of the run. By default they are the mesh's, and the run chooses how many
            of them share a mesh. If it is given, each group that holds the mesh stays as it is,
            and the groups share out the points.
        max_iterations: The longest history.
        max_dofs: The most mesh dofs times points. By default, what fits in memory.
        max_seconds: Once there is a result, no work is begun that would end well after this.
            Before that, only a long search is given up, such as one for a nonlinear solution.
        petsc_options: Options for PETSc's linear solvers. With ``ksp_type``, ``pc_type`` or
            ``pc_factor_mat_solver_type`` they replace the package's choice. Those that begin with
            ``snes_`` go to Newton's method. No option loosens the run's stopping rules.
        progress: Whether to print a table.
        callback: Gets each history record as it is made, on every rank.
        checkpoint: A path. The run is saved there after each iteration, and continues from it
            if it exists.
        assembly: ``"dolfinx"`` sends every integral through FFCx and DOLFINx. ``"auto"`` tabulates
            those that it can, which is faster and compiles nothing.
        degree: ``"auto"`` lets the default method raise the degree of the user's space, unless
            the forms' meaning depends on it. A number is the degree of the whole run.

    Returns:
        A ``Result``; or for a dict of goals, a dict of them under the same names.

    Raises:
        ValueError, TypeError: For bad input, before any solve.
        SolveError: If a sample cannot be solved, or time ends before the first solution is found.
            Like any error after the first iteration, it has the last result as its ``result``.
    """
    if not isinstance(problem, Statement):
        raise TypeError(
            "The first argument of solve must be a dolfinx_goasc.Problem or NonlinearProblem."
        )
    group = problem.u.function_space.mesh.comm
    layout = Layout(group, group if comm is None else comm)
    try:
        make_room(layout.world, FOR_A_RUN)
        with agreement(layout.world):
            require_few_goals(len(goal) if isinstance(goal, Mapping) else 1)
            names = list(goal) if isinstance(goal, Mapping) else None
            tolerances = _tolerances(names, atol, rtol)
            _check_limits(max_iterations, max_dofs, max_seconds)
            _check_kinds(method, callback, checkpoint, assembly)
            fixed = _degree(degree, method, problem)
            options, snes = check_options({} if petsc_options is None else petsc_options)
        _require_same(
            layout.world,
            goal=names and list(map(str, names)),
            atol=[own.atol for own in tolerances],
            rtol=[own.rtol for own in tolerances],
            method=method,
            max_iterations=max_iterations,
            max_dofs=max_dofs,
            checkpoint=checkpoint is None,
            assembly=assembly,
            comm=comm is None,
            degree=fixed,
            petsc_options={key: str(value) for key, value in {**options, **snes}.items()},
        )
        # These two may well differ: a time left until a deadline, or a path made on each rank.
        max_seconds, checkpoint = layout.world.bcast(
            (max_seconds, checkpoint and str(Path(checkpoint)))
        )
        callback = _agreed(callback, layout.world)
        with agreement(layout.across), deep_stack():
            model = Model(problem, goal)
            if method is not None:
                _check_published(model, names)
            compiler = Compiler(model, layout.world)
            context = Context(model, layout, compiler, options, assembly, fixed, snes)
            methods = default_methods(context) if method is None else [Published(context, method)]
        # A filter may turn a warning into an error on one rank.
        with agreement(layout.world), deep_stack():
            for message in likely_mistakes(problem, model):
                warnings.warn(message, UserWarning, stacklevel=2)
        budget = Budget(max_iterations, max_dofs, max_seconds, _memory(layout.world))
        shown = bool(progress) and layout.world.rank == 0
        display = Progress(shown, methods[0].shares, list(map(str, names or ())))
        if split := model.restatement.split:
            display.remark(SPLIT[split])
        goals = list(map(GoalRun, model.goals, methods, tolerances))
        # The matrix products are small, and BLAS threads would only fight the ranks for cores.
        with threadpool_limits(1), deep_stack():
            regroups = comm is None and group.size > 1
            loop = Loop(context, goals, budget, display, callback, checkpoint, regroups)
            results = loop.run(partial(_with_caveats, problem, loop), partial(_presented, names))
    finally:
        layout.close()
        release_ufl_traversers()
    try:
        _warn(loop, results)
    except Warning as error:  # a filter has made it one
        attach_result(error, _presented(names, results))
        raise
    return _presented(names, results)


def _warn(loop: Loop, results: list[Result]) -> None:
    """Say what the results lack, at the line that called ``solve``."""
    if loop.balance.warning:
        warnings.warn(loop.balance.warning, UserWarning, stacklevel=3)
    for goal, result in zip(loop.goals, results, strict=True):
        named = "" if goal.name is None else f" for the goal {goal.name!r}"
        if not result.converged:
            message = f"The run did not converge{named}. {result.reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        for message in caveats.messages(result.caveats, goal.tolerance(result.value), named):
            warnings.warn(message, UserWarning, stacklevel=3)


def _presented(names: list[Any] | None, results: list[Result]) -> Any:
    return results[0] if names is None else dict(zip(names, results, strict=True))


def _with_caveats(problem: Statement, loop: Loop, goal: GoalRun, result: Result) -> Result:
    assert result._origin is not None
    context = result._origin.context
    space = result._origin.space
    forms = loop.forms
    context = context.asking(context.model.goal.alone())
    if forms.space is space and forms.context.assembly == context.assembly:
        forms = forms.asking(context)
    else:  # a later mesh, or not tabulated
        forms.close()
        forms = Discretisation(context, space, goal.method.accuracy(space))
    try:
        return replace(
            result, caveats=caveats.sizes(problem, result, forms, goal.method.linearised())
        )
    finally:
        forms.close()


def _check_published(model: Model, names: list[Any] | None) -> None:
    advice = "Use the default method (method=None)."
    if (beyond := model.beyond_the_paper) is not None:
        raise ValueError(f"The theory of BPRS does not cover {beyond}. {advice}")
    if len(names or ()) > 1:
        raise ValueError(f"BPRS adapts to one goal, and there are {len(model.goals)}. {advice}")
    if (statistic := model.goal.statistic).kind != MEAN:
        raise ValueError(f"The theory of BPRS is for a mean, not a {statistic.kind}. {advice}")
    if correlated := model.parameters.correlated:
        raise ValueError(
            f"BPRS needs independent variables, and {correlated} are correlated. {advice}"
        )


def _tolerances(names: list[Any] | None, atol: Any, rtol: Any) -> list[Tolerance]:
    """One for each goal. A goal that a dict leaves out is given no tolerance of that kind."""
    if names is None:
        return [_tolerance(atol, rtol)]
    columns = []
    for keyword, given in {"atol": atol, "rtol": rtol}.items():
        if not isinstance(given, Mapping):
            given = dict.fromkeys(names, given)
        known = set(names)
        if unknown := [name for name in given if name not in known]:
            raise ValueError(f"{keyword} names {unknown}, but the goals are {names}.")
        columns.append([given.get(name) for name in names])
    return list(map(_tolerance, *columns))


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


def _degree(degree: Any, method: BPRS | None, problem: Statement) -> int | None:
    """The degree of the whole run; ``None`` if the method may choose."""
    own = int((element := problem.u.ufl_element()).degree)
    if isinstance(degree, str) and degree == "auto":
        return None if method is None else own
    if not isinstance(degree, Integral) or isinstance(degree, bool):
        kind = ValueError if isinstance(degree, str) else TypeError
        raise kind(f'degree must be "auto" or an integer, not {degree!r}.')
    least = least_degree(element)
    most = max(MOST_DEGREE * has_degrees(element), own)
    if not least <= int(degree) <= most:
        raise ValueError(f"degree must lie between {least} and {most}, but is {degree}.")
    if method is not None and degree != own:
        raise ValueError(
            f"BPRS keeps the degree of the space, {own}, so degree cannot be {degree}."
        )
    return int(degree)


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
        with agreement(world, BaseException):  # it may call sys.exit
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
