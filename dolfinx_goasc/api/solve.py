"""The entry point."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from .. import caveats
from ..adaptive.deadline import Deadline
from ..adaptive.default_method import default_methods
from ..adaptive.goal_run import GoalRun
from ..adaptive.method import Method
from ..adaptive.run import run
from ..adaptive.stopping import Budget, memory_per_rank
from ..adaptive.store.store import Store
from ..assembly.compiler import Compiler
from ..compatibility import release_ufl_traversers
from ..equations.finite_elements.equation import MeshEquation
from ..equations.finite_elements.meshes import GivenMesh, Meshes
from ..equations.linear.equation import LinearEquation
from ..equations.nonlinear.equation import NonlinearEquation
from ..errors import attach_result
from ..linalg.options import check_options
from ..model.limits import deep_stack, require_few_goals
from ..model.mistakes import likely_mistakes
from ..model.model import model_of
from ..model.problem import NonlinearProblem, Problem, Statement
from ..parallel import Layout, agreement
from ..published import BPRS, PlainMeshes, Published, require_theory
from ..results.packing import FOR_A_RUN, make_room
from ..results.progress import Progress
from ..results.result import SPLIT, Record, Result
from ..spatial.context import Context
from . import keywords

# The kind of equation for each kind of problem.
EQUATIONS: dict[type[Statement], type[MeshEquation]] = {
    Problem: LinearEquation,
    NonlinearProblem: NonlinearEquation,
}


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
    refine: bool = True,
) -> Any:
    """The expectation of a goal, or another statistic of it, with its error.

    The mesh is refined, and points are added to a sparse grid or drawn by sampling, until
    ``error <= max(atol, rtol * abs(value))``. A spent budget returns the last result, with
    ``converged=False`` and a warning. The user's mesh, constants and functions are not changed.
    What the error cannot cover is sized in ``result.caveats``, with a warning if it exceeds the
    tolerance. Collective over ``comm``.

    The parameters are the random variables in the forms, the conditions and the goal, in order of
    creation. A mean may have none. The same input gives the same result: to the last digit on one
    rank, and to rounding on a fixed number of several.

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
        max_dofs: The most mesh dofs times points. By default, what fits in memory. The first
            iteration is always made. Under sampling it counts the samples on the finest mesh.
        max_seconds: Once there is a result, no work is begun that would end well after this.
            Before that, only a long search is given up, such as one for a nonlinear solution.
        petsc_options: Options for PETSc's linear solvers. With ``ksp_type``, ``pc_type`` or
            ``pc_factor_mat_solver_type`` they replace the package's choice. Those that begin with
            ``snes_`` go to Newton's method. No option loosens the run's stopping rules. All ranks
            must give the same.
        progress: Whether rank 0 prints a table. A terminal also gets a bar within long iterations.
        callback: Gets each history record as it is made, on every rank. It may end the run by
            raising an exception, which is then raised on all ranks.
        checkpoint: A path. The run is saved there after each iteration, and continues from it
            if it exists.
        assembly: ``"dolfinx"`` sends every integral through FFCx and DOLFINx. ``"auto"`` tabulates
            those that it can, which is faster and compiles nothing.
        degree: ``"auto"`` lets the default method raise the degree of the user's space, unless
            the forms' meaning depends on it. A number is the degree of the whole run: from 1
            to 10, or the space's own. In a mixed space it is that of the highest part.
        refine: ``False`` takes the user's mesh, element and quadrature as the model, on any cell
            and element that DOLFINx assembles. The error then covers the parameters alone.

    Returns:
        A ``Result``; or for a dict of goals, a dict of them under the same names.

    Raises:
        ValueError, TypeError: For bad input, before any solve.
        SolveError: If a sample cannot be solved, or time ends before the first solution is found.
            Like any error after the first iteration, it has the last result as its ``result``.

    Warns:
        RuntimeWarning: If the run does not converge.
        UserWarning: For a caveat above the tolerance, an unused random variable, a frozen Newton
            step, a first root that Newton's method jumped to, or a slightly unbalanced load.

    Example:
        >>> goals = {"mean": goal, "spread": goasc.std(goal)}
        >>> rtol = {"mean": 1e-4, "spread": 1e-2}
        >>> results = goasc.solve(problem, goals, rtol=rtol, progress=False)
        >>> round(results["mean"].value, 5)  # c ln 2
        0.02436
    """
    if not isinstance(problem, tuple(EQUATIONS)):
        raise TypeError(
            "The first argument of solve must be a dolfinx_goasc.Problem or NonlinearProblem."
        )
    group = problem.u.function_space.mesh.comm
    layout = Layout(group, group if comm is None else comm)
    world = layout.world
    try:
        make_room(world, FOR_A_RUN)
        with agreement(world):
            require_few_goals(len(goal) if isinstance(goal, Mapping) else 1)
            names = list(goal) if isinstance(goal, Mapping) else None
            tolerances = keywords.tolerances(names, atol, rtol)
            keywords.check_limits(max_iterations, max_dofs, max_seconds)
            keywords.check_kinds(method, callback, checkpoint, assembly, refine)
            fixed_degree = keywords.fixed_degree(degree, method, problem, refine)
            options, snes_options = check_options({} if petsc_options is None else petsc_options)
        keywords.require_same(
            world,
            goal=names and list(map(str, names)),
            atol=[tolerance.atol for tolerance in tolerances],
            rtol=[tolerance.rtol for tolerance in tolerances],
            method=method,
            max_iterations=max_iterations,
            max_dofs=max_dofs,
            checkpoint=checkpoint is None,
            assembly=assembly,
            comm=comm is None,
            degree=fixed_degree,
            refine=refine,
            petsc_options={key: str(value) for key, value in (options | snes_options).items()},
        )
        # These two may well differ: a time left until a deadline, or a path made on each rank.
        max_seconds = world.bcast(max_seconds)
        checkpoint = world.bcast(checkpoint and str(Path(checkpoint)))
        budget = Budget(
            max_iterations=max_iterations,
            max_dofs=max_dofs,
            max_seconds=max_seconds,
            max_bytes=_memory(world),
        )
        display = Progress(bool(progress) and world.rank == 0, list(map(str, names or ())))
        deadline = Deadline(layout, budget, display)

        with agreement(layout.across), deep_stack():
            model = model_of(problem, goal, refine)
            if method is not None:
                require_theory(model)
            context = Context(
                model=model,
                layout=layout,
                compiler=Compiler(model, world),
                petsc_options=options,
                assembly=assembly,
                degree=fixed_degree,
                snes_options=snes_options,
                clock=deadline,
            )
            regroups = comm is None and group.size > 1 and not model.is_native
            maker = PlainMeshes if method is not None else Meshes if refine else GivenMesh
            meshes = maker(context, regroups)
            kind = next(kind for given, kind in EQUATIONS.items() if isinstance(problem, given))
            equation = kind(context, meshes)
            store = Store(equation, deadline)
            methods: Sequence[Method]
            if method is None:
                methods = default_methods(store, tolerances)
            else:
                methods = [Published(equation, store.workers, method, tolerances[0])]
        # A filter may turn a warning into an error on one rank.
        with agreement(world), deep_stack():
            for message in likely_mistakes(problem, model):
                warnings.warn(message, UserWarning, stacklevel=2)
        if split := model.restatement.split:
            display.remark(SPLIT[split])

        # The matrix products are small, and BLAS threads would only fight the ranks for cores.
        with threadpool_limits(1), deep_stack():
            results = run(
                store,
                methods,
                deadline,
                checkpoint=checkpoint,
                callback=keywords.on_all_ranks(callback, world),
                complete=partial(_with_caveats, problem, equation),
                present=partial(_presented, names),
            )
    finally:
        layout.close()
        release_ufl_traversers()
    try:
        _warn(equation, methods, results)
    except Warning as error:  # a filter has made it one
        attach_result(error, _presented(names, results))
        raise
    return _presented(names, results)


def _warn(equation: MeshEquation, methods: Sequence[Method], results: list[Result]) -> None:
    """Say what the results lack, at the line that called ``solve``."""
    if equation.balance.warning:
        warnings.warn(equation.balance.warning, UserWarning, stacklevel=3)
    for method, result in zip(methods, results, strict=True):
        named = "" if method.goal_name is None else f" for the goal {method.goal_name!r}"
        if not result.converged:
            message = f"The run did not converge{named}. {result.reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        for message in caveats.messages(result.caveats, method.tolerance(result.value), named):
            warnings.warn(message, UserWarning, stacklevel=3)


def _presented(names: list[Any] | None, results: list[Result]) -> Any:
    return results[0] if names is None else dict(zip(names, results, strict=True))


def _with_caveats(
    problem: Statement, equation: MeshEquation, goal: GoalRun, result: Result
) -> Result:
    origin = result._origin()
    assert origin is not None
    with closing(equation.for_caveats(origin)) as discretisation:
        sizes = caveats.sizes(problem, result, discretisation, goal.method.influence())
    return replace(result, caveats=sizes)


def _memory(world: MPI.Intracomm) -> float:
    nodes = world.allgather(MPI.Get_processor_name())
    return float(world.allreduce(memory_per_rank(nodes.count(nodes[world.rank])), MPI.MIN))
