"""What the indicators are worth, by how far the goal has moved as they fell."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..sparse_grid.indices import as_index
from .evidence import Evidence, Readings

FALL = 2.5  # of the indicators, after which the goal's movement says what they are worth
RESOLVED = 0.1  # of the goal's magnitude: larger indicators show that it has not been seen
STEADY = 3  # falls in a row, which data with whole periods in some meshes' cells do not give


@dataclass(eq=False)
class Calibration:
    """What earlier resolutions have shown for one goal.

    Attributes:
        history: The readings at each of them.
        raised_order: Whether the last of them differs from the present one only in its order.
    """

    history: list[Readings] = field(default_factory=list)
    raised_order: bool = False

    def ratio(self, evidence: Evidence) -> tuple[float, bool]:
        """How far the enriched goal has moved per fall of the indicators, and whether that counts.

        It counts if some earlier resolution had ``FALL`` times today's indicators, and the last
        refinement lowered them too. All resolutions back to that one are compared with today's. If
        there is none, the readings at one order less stand for one. A fall from a resolution that
        had not seen the goal may be an accident, so several are then needed.
        """
        ratio = 0.0
        is_falling = True
        for age, earlier in enumerate(reversed(self.history or [evidence.below])):
            keys = [key for key in evidence.weights if key in earlier]
            if not keys:
                break
            weights = np.array([evidence.weights[key] for key in keys])
            goals_then, sizes_then = np.array([earlier[key] for key in keys]).T
            goals_now, sizes_now = np.array([evidence.readings[key] for key in keys]).T
            before = weights @ sizes_then
            now = weights @ sizes_now
            if age == 0:
                is_falling = bool(now < before)
            if before > now:
                ratio = max(ratio, float(weights @ np.abs(goals_then - goals_now) / (before - now)))
            if before >= FALL * now:
                was_resolved = before * max(evidence.sizes) <= RESOLVED * evidence.magnitude * now
                return ratio, is_falling and (was_resolved or self._has_fallen_steadily(evidence))
        return max(ratio, 1.0), False

    def has_stalled(self, readings: Readings) -> bool:
        """Whether the last two refinements have not halved the indicators at the first point."""
        return len(self.history) > 1 and self.history[-2][()][1] < 2 * readings[()][1]

    def state(self) -> dict[str, Any]:
        """All of it as JSON data."""
        history = [[[key, *reading] for key, reading in past.items()] for past in self.history]
        return {"history": history, "raised_order": self.raised_order}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored state."""
        self.history = [
            {as_index(key): (goal, size) for key, goal, size in rows} for rows in state["history"]
        ]
        self.raised_order = state["raised_order"]

    def _has_fallen_steadily(self, evidence: Evidence) -> bool:
        """Whether each of the last ``STEADY`` refinements has lowered the indicators."""
        recent = [*self.history[-STEADY:], evidence.readings]
        keys = [key for key in evidence.weights if all(key in readings for readings in recent)]
        sizes = [sum(evidence.weights[key] * each[key][1] for key in keys) for each in recent]
        return len(sizes) > STEADY and bool(np.all(np.diff(sizes) < 0))
