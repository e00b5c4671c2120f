"""When a run ends, and what it then says."""

from dataclasses import dataclass

from ..equations.protocols import Resolution
from ..errors import ExhaustedError
from ..results.result import Record
from ..stochastic.statistic import Statistic
from .memory import node_limit, process_limit
from .method import Estimate, Tolerance

MAX_BYTES = 8 * 2**30  # per rank, unless the user sets max_dofs
OVERRUN = 1.1  # work is begun if it should end within this multiple of max_seconds
# A value counts as zero once it is within its error and this small beside the goal's magnitude:
NEGLIGIBLE = 1e-6  # at once,
SMALL, MANY_DOFS = 1e-3, 50_000  # or after this many dofs.


@dataclass(frozen=True)
class Budget:
    """The user's limits. ``max_bytes`` holds for one rank, and only without ``max_dofs``."""

    max_iterations: int = 300
    max_dofs: float | None = None
    max_seconds: float | None = None
    max_bytes: float = MAX_BYTES

    def spent(self, iterations: int, seconds: float) -> str | None:
        """The reason to stop now, if there is one."""
        if iterations >= self.max_iterations:
            return f"The budget max_iterations={self.max_iterations} is spent."
        if self.max_seconds is not None and seconds >= self.max_seconds:
            return f"The budget max_seconds={self.max_seconds:g} is spent."
        return None

    def admit(self, resolution: Resolution, points: int, footprint: float) -> None:
        """Raise ``ExhaustedError`` unless the next iteration fits."""
        dofs = resolution.dofs * points
        if self.max_dofs is not None and dofs > self.max_dofs:
            raise ExhaustedError(
                f"The next step's {dofs:,} dofs exceed max_dofs={self.max_dofs:g}."
            )
        self.require_memory(f"the next step's {dofs:,} dofs", footprint / resolution.ranks)

    def require_memory(self, what: str, size: float) -> None:
        """Raise ``ExhaustedError`` unless this many bytes per rank fit."""
        if self.max_dofs is None and size > self.max_bytes:
            raise ExhaustedError(
                f"The run may use {self.max_bytes / 2**30:.3g} GiB of memory per rank, and {what} "
                f"would take about {size / 2**30:.3g} GiB. Raise the degree, loosen the "
                "tolerance, or set max_dofs to go on."
            )

    def require_time(self, what: str, now: float, needed: float) -> None:
        """Raise ``ExhaustedError`` unless work of ``needed`` seconds ends near the deadline."""
        if self.max_seconds is not None and now + needed > OVERRUN * self.max_seconds:
            raise ExhaustedError(
                self.spent(0, now)
                or f"The budget max_seconds={self.max_seconds:g} is too short: after {now:.3g} s, "
                f"{what} would take about {needed:.3g} s more."
            )


def memory_per_rank(ranks_on_node: int) -> float:
    """The default limit: half of a rank's share of what the machine, container or job allows."""
    return min(MAX_BYTES, node_limit() / ranks_on_node / 2, process_limit() / 2)


def verdict(
    estimate: Estimate, record: Record, tolerance: Tolerance, statistic: Statistic
) -> tuple[bool, str | None]:
    """Whether the goal has converged with this record, and the reason if it ends here."""
    if estimate.is_trusted and record.error <= tolerance(record.value) > 0:
        return True, "The estimated error is within the tolerance."
    negligible = (SMALL if record.dofs > MANY_DOFS else NEGLIGIBLE) * estimate.magnitude
    if not tolerance.atol and abs(record.value) <= record.error <= negligible:
        reason = (
            f"The {statistic} cannot be told from zero, so no relative tolerance can be met. "
            "Give atol."
        )
        if not negligible:
            reason += " The goal vanished on the whole grid: does the mesh resolve it?"
        return False, reason
    return False, estimate.obstacle
