"""Recognising a stored run, and taking it up again.

A checkpoint promises its result, its resolution and its history. All else is a cache. If that is of
another version, the run goes on without it, as a new one would from that resolution.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike

import numpy as np

from ..arrays import Array
from ..equations.protocols import Demand
from ..parallel import Layout, agreement
from ..results import archive
from ..results.encoding import Stored
from ..results.result import Record
from .goal_run import GoalRun, Step
from .store.store import Store

ROUNDING = 1e-12  # of the size of a fingerprint's number: the largest difference that is no change


def open_for(
    path: str | PathLike[str] | None, goals: Sequence[GoalRun], fingerprint: Array, layout: Layout
) -> Stored | None:
    """The checkpoint at ``path``, if there is one. Collective over the run's ranks.

    Raises:
        ValueError: If the groups' problems differ, the path cannot be written, or the file is
            damaged, too new, or from another problem or method.
    """
    if layout.world.allreduce(not _match(layout.world.bcast(fingerprint), fingerprint)):
        raise ValueError(
            "The ranks were given different problems or goals. Constants, laws and forms must be "
            "the same on all of them."
        )
    if path is None:
        return None
    archive.replace(path, lambda file: file.write(b"trial"), layout.world, keep=False)
    if not layout.world.bcast(os.path.exists(path)):
        return None
    with layout.arranged(layout.given):
        with agreement(layout.across):
            header, arrays = archive.read(path, layout.group)
        stored = Stored.shared(header, arrays, layout.group)

    advice = "It was left as it is; give another path, or delete it to start afresh."
    names = [goal.method.goal_name for goal in goals]
    stored_names = [goal["history"][-1].get("goal") for goal in stored.goals]
    if stored_names != names:
        raise ValueError(
            f"The checkpoint {path} holds {_listed(stored_names)}, and this run has "
            f"{_listed(names)}. A run of several goals resumes from its own checkpoint, with the "
            f"same dict. {advice}"
        )
    if not _match(stored.arrays["fingerprint"], fingerprint):
        raise ValueError(
            f"The checkpoint {path} belongs to another problem: its mesh, degree, forms, "
            f"conditions, laws, goal or refine= differ. {advice}"
        )
    if header["method"] != goals[0].method.name:
        raise ValueError(
            f"The checkpoint {path} was made by another method, {header['method']}, where this "
            f"run uses {goals[0].method.name}. {advice}"
        )
    return stored


def resume(stored: Stored, store: Store, goals: Sequence[GoalRun], demand: Demand) -> None:
    """Give the goals their histories, and go to the stored resolution. Collective over the run."""
    cache = stored.header["cache"]
    has_cache = cache["version"] == goals[0].method.cache_version
    for number, goal in enumerate(goals):
        goal.history = [Record(**row) for row in stored.goals[number]["history"]]
        if has_cache:
            _restore(goal, stored, number)
    resumed = store.equation.resumed(stored, demand)
    store.workers.solves = stored.header["solves"]
    store.move_to(resumed.discrete)
    if not has_cache:
        return
    if len(goals) > 1:  # the stored states may be of any goal's grid
        resumed = replace(resumed, states=None)
    is_same = store.restore(cache.get("store"), stored.tables, resumed)
    for goal, header in zip(goals, stored.goals, strict=True):
        if goal.is_open:
            goal.method.restore_solves(header["cache"]["method"], resumed, is_same)


def _restore(goal: GoalRun, stored: Stored, number: int) -> None:
    """Give a goal its method's state. If it had met this tolerance and rested, it stays ended."""
    header = stored.goals[number]
    state = header["cache"]["method"]
    method = goal.method
    method.restore(state)
    last = goal.history[-1]
    had_ended = header["cache"].get("rests") and header["converged"]
    if had_ended and last.error <= method.tolerance(last.value):
        surrogate = stored.surrogate(number)
        points = stored.points(number)
        goal.last = Step(
            surrogate=lambda: surrogate,
            points=lambda: points,
            grid=method.grid.on(method.solved_indices(state)),
            state=state,
            fields=None,
        )
        goal.converged = True
        goal.is_waiting = True
        goal.reason = header["reason"]


def _match(a: Array, b: Array) -> bool:
    """Whether two fingerprints differ by rounding alone."""
    return a.shape == b.shape and bool(np.all(np.abs(a - b)[:, 0] <= ROUNDING * a[:, 1]))


def _listed(names: list[str | None]) -> str:
    return "one goal without a name" if names == [None] else f"the goals {names}"
