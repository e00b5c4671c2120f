"""The checks of the keywords of ``solve``."""

import math
import os
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI

import numpy as np

from ..adaptive.method import Tolerance
from ..bases.parts import is_supported
from ..bases.relatives import has_degrees, least_degree, on_simplex
from ..model.problem import Statement
from ..model.splitting import SIMPLICES
from ..parallel import agreement
from ..published.options import BPRS
from ..results.result import Record

MOST_DEGREE = 10  # the rules end at degree 30, which the enriched space then nears


def tolerances(names: list[Any] | None, atol: Any, rtol: Any) -> list[Tolerance]:
    """The tolerance of each goal. One that a dict leaves out is given none of that kind."""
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


def check_limits(max_iterations: Any, max_dofs: Any, max_seconds: Any) -> None:
    """Refuse a budget that is no number, or that allows nothing."""
    if not isinstance(max_iterations, Integral) or isinstance(max_iterations, bool):
        raise TypeError(f"max_iterations must be an integer, not {max_iterations!r}.")
    for name, value in {"max_iterations": max_iterations, "max_dofs": max_dofs}.items():
        if value is not None and not _number(name, value) >= 1:
            raise ValueError(f"{name} must be at least 1, but is {value}.")
    if max_seconds is not None and not _number("max_seconds", max_seconds) >= 0:
        raise ValueError(f"max_seconds must not be negative, but is {max_seconds}.")


def check_kinds(method: Any, callback: Any, checkpoint: Any, assembly: Any, refine: Any) -> None:
    """Refuse values of the wrong kind."""
    if not isinstance(refine, bool | np.bool_):
        raise TypeError(f"refine must be True or False, not {refine!r}.")
    if not (isinstance(assembly, str) and assembly in ("auto", "dolfinx")):
        raise ValueError(f'assembly must be "auto" or "dolfinx", not {assembly!r}.')
    if not (method is None or isinstance(method, BPRS)):
        raise TypeError(f"method must be None or BPRS(...), not {method!r}.")
    if not (callback is None or callable(callback)):
        raise TypeError("callback must be a function of one history record.")
    if not (checkpoint is None or isinstance(checkpoint, str | os.PathLike)) or checkpoint == "":
        raise TypeError(f"checkpoint must be a path, not {checkpoint!r}.")


def fixed_degree(degree: Any, method: BPRS | None, problem: Statement, refine: bool) -> int | None:
    """The degree of the whole run; ``None`` if the method may choose."""
    element = problem.u.ufl_element()
    given = int(element.degree)
    if isinstance(degree, str) and degree == "auto":
        return None if method is None else given
    if not isinstance(degree, Integral) or isinstance(degree, bool):
        kind = ValueError if isinstance(degree, str) else TypeError
        raise kind(f'degree must be "auto" or an integer, not {degree!r}.')
    if not refine and degree != given:
        raise ValueError(
            f"refine=False keeps the degree of the space, {given}, so degree cannot be {degree}."
        )
    if refine and is_supported(
        element
    ):  # other cells are split, and their elements become those of simplices
        element = on_simplex(element, SIMPLICES[problem.u.function_space.mesh.topology.dim - 1])
    least = least_degree(element)
    most = max(MOST_DEGREE, given) if has_degrees(element) else given
    if not least <= int(degree) <= most:
        raise ValueError(f"degree must lie between {least} and {most}, but is {degree}.")
    if method is not None and degree != given:
        raise ValueError(
            f"BPRS keeps the degree of the space, {given}, so degree cannot be {degree}."
        )
    return int(degree)


def require_same(world: MPI.Intracomm, **keywords: Any) -> None:
    """Ranks that stopped at different times would wait for each other for ever."""
    first, *others = world.allgather(keywords)
    for name, value in first.items():
        if any(other[name] != value for other in others):
            raise ValueError(f"The ranks were given different values of {name}. Give all the same.")


def on_all_ranks(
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
