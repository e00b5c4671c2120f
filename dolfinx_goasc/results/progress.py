"""A table that grows as the run goes, with a bar inside long iterations on a terminal."""

import os
import shutil
import sys
import time
from collections.abc import Sequence

from ..stochastic.choice import GRID, SAMPLING
from .result import Record, Result

ROW = "{:>4} {:>16} {:>8} {:>8} {:>9} {:>10} {:>6} {:>7} {:>4}"  # 80 columns
NAME = 19  # columns for a goal's name, which make 100
LAST_COLUMNS = "dofs", "points", "seconds", "rule"
RULES = {GRID: "grid", SAMPLING: "qmc"}
REDRAW = 0.25  # seconds between bars, so that a short iteration shows none
QUIET = 2.0  # seconds of a search before a log shows it: small problems take far less
REPEAT = 10.0  # and between its lines, so that an hour's search fills only a few pages


class Progress:
    """Prints to standard output, if ``enabled``, which only one rank should be."""

    def __init__(self, enabled: bool, names: Sequence[str] = ()) -> None:
        self._enabled = enabled
        self._width = min(max(map(len, ["goal", *names])), NAME) if names else 0
        self._live = enabled and _is_terminal()
        self._logged = -REPEAT  # when a search was last shown in a line of its own
        self._drawn = time.monotonic()
        self._bar_shown = False
        self._started = False

    def bar(self, done: int, total: int) -> None:
        """Show how far the present batch of solves has come."""
        if self._live and time.monotonic() - self._drawn > REDRAW:
            count = f" {done}/{total} solves"
            width = max(min(40, shutil.get_terminal_size().columns - len(count) - 8), 1)
            filled = "#" * (width * done // total)
            self._draw(f"     [{filled:.<{width}}]{count}")

    def search(self, text: str, seconds: float) -> None:
        """Show what is being sought before the first iteration, and for how long so far."""
        text = f"{text}, {seconds:.0f} s"
        if self._live:
            if time.monotonic() - self._drawn > REDRAW:
                self._draw(text[: shutil.get_terminal_size().columns - 1])
        elif seconds >= QUIET and time.monotonic() - self._logged >= REPEAT:
            self._logged = time.monotonic()
            self._line(text)

    def remark(self, text: str) -> None:
        """Show a line above the table."""
        self._line(text)

    def row(self, iteration: int, record: Record, shares: tuple[str, str]) -> None:
        """Show a finished iteration, with these two of its parts."""
        if not self._started:
            self._started = True
            self._line(
                self._named("goal") + ROW.format("step", "value", "error", *shares, *LAST_COLUMNS)
            )
        errors = [f"{record.error:.2e}", *(name and f"{record.parts[name]:.2e}" for name in shares)]
        sizes = record.dofs, record.points, f"{record.seconds:.1f}", RULES[record.rule]
        row = ROW.format(iteration, f"{record.value:.10g}", *errors, *sizes)
        self._line(self._named(record.goal or "") + row)

    def close(self, results: Sequence[Result] = ()) -> None:
        """Remove the bar. After an interruption, show what had been reached."""
        if self._bar_shown:
            print("\r\x1b[K", end="", flush=True)
            self._bar_shown = False
        for result in results:
            self._line(repr(result))

    def _named(self, name: str) -> str:
        """The first column, if the goals have names. A long one keeps both its ends."""
        name = "".join(c if c.isprintable() else " " for c in name)
        half = NAME // 2
        name = name if len(name) <= NAME else f"{name[:half]}~{name[-half:]}"
        return f"{name:<{self._width}} " if self._width else ""

    def _draw(self, text: str) -> None:
        """Show a line that the next one replaces."""
        self._drawn, self._bar_shown = time.monotonic(), True  # first, in case of Ctrl-C
        print(f"\r\x1b[K{text}", end="", flush=True)

    def _line(self, text: str) -> None:
        if self._enabled:
            self.close()
            print(text + "\n", end="", flush=True)  # in one write, which Ctrl-C cannot split
            self._drawn = time.monotonic()


def _is_terminal() -> bool:
    """Whether escape codes will be obeyed.

    Open MPI gives each rank a terminal of its own, and copies from it to wherever the output of
    ``mpirun`` goes. So there a rank cannot tell a screen from a file.
    """
    forwarded = "OMPI_COMM_WORLD_SIZE" in os.environ
    return sys.stdout.isatty() and os.environ.get("TERM") != "dumb" and not forwarded
