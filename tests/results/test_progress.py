"""What a run prints, and what an interrupted one leaves."""

import os
import pty
import re
import signal
import subprocess
import sys
from contextlib import suppress

from mpi4py import MPI

import numpy as np
import pytest
from small_problems import TORSION_MEAN, WORLD, assert_covers, child_environment, solve, torsion

import dolfinx_goasc as goasc

# With no pause between bars, even these short iterations show one.
SCRIPT = """
from small_problems import solve, torsion
from dolfinx_goasc.results import progress

progress.REDRAW = -1
solve(*torsion(), rtol={rtol}, progress=True)
"""


@pytest.mark.parallel
@pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF])
@pytest.mark.parametrize("method", [None, goasc.BPRS(estimate_every=2)])
@pytest.mark.both_layouts
def test_a_log_has_one_plain_line_per_iteration_from_one_rank(capfd, comm, method):
    result = goasc.solve(*torsion(comm, degree=1), rtol=0.05, comm=WORLD, method=method)
    text, *others = WORLD.allgather(capfd.readouterr().out)
    assert not any(others) and not re.search("[\r\x1b]", text)
    head, *lines = text.splitlines()
    assert {len(line) for line in lines} == {len(head)} and len(head) <= 80
    table = np.genfromtxt([head, *lines], names=True, dtype=None)
    assert set(table["rule"]) == {"grid"}
    assert list(table["step"]) == list(range(len(result.history)))
    for name, digits in {"value": 1e-9, "error": 6e-3, "dofs": 0, "points": 0}.items():
        assert table[name] == pytest.approx([getattr(r, name) for r in result.history], digits)


@pytest.mark.parallel
def test_a_quiet_run_still_calls_back_on_every_rank(capfd):
    records = []
    result = goasc.solve(*torsion(), progress=False, callback=records.append)
    assert capfd.readouterr() == ("", "")
    assert WORLD.allgather(records) == [result.history] * WORLD.size


def on_a_terminal(rtol, interrupt_at=None):
    """The exit code and all output of the script. It gets SIGINT once a pattern has appeared."""
    ours, theirs = pty.openpty()
    command, text = [sys.executable, "-c", SCRIPT.format(rtol=rtol)], ""
    environment = child_environment() | {"TERM": "xterm", "COLUMNS": "40"}

    def heed_interrupts():  # a test run in the background would pass on that they are ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    streams = {"stdout": theirs, "stderr": theirs}
    with subprocess.Popen(command, env=environment, preexec_fn=heed_interrupts, **streams) as child:
        os.close(theirs)
        with suppress(OSError):  # how a terminal reports its end
            while chunk := os.read(ours, 4096):
                text += chunk.decode()
                if interrupt_at and re.search(interrupt_at, text):
                    child.send_signal(signal.SIGINT)
                    interrupt_at = None
    os.close(ours)
    return child.returncode, text


def screen(text):
    """The lines that remain, after each erased one is gone."""
    return [line.split("\r\x1b[K")[-1] for line in text.split("\r\n")]


@pytest.mark.slow
def test_a_terminal_shows_a_bar_that_leaves_no_trace():
    code, text = on_a_terminal(1e-4)
    bars = re.findall(r"( *\[(#*)(\.*)\] (\d+)/(\d+) solves)", text)
    assert code == 0 and any(empty for _, _, empty, _, _ in bars)
    for bar, filled, empty, done, total in bars:
        assert len(bar) < 40 and len(filled) == len(filled + empty) * int(done) // int(total)
    head, *rows, last = screen(text)
    assert head.split()[:3] == ["step", "value", "error"] and last == ""
    assert [int(row.split()[0]) for row in rows] == list(range(len(rows)))


@pytest.mark.slow
def test_ctrl_c_shows_what_was_reached():
    code, text = on_a_terminal(1e-13, interrupt_at=r" 2 +0\.02")
    assert code == -signal.SIGINT
    assert re.search(
        r"\nE\[Q\] = 0\.024\d* \+- .*\nThe run was interrupted", "\n".join(screen(text))
    )
    assert "KeyboardInterrupt" in text and ".result" in text


def interrupted(moment, path):
    """A run that is interrupted at the package's call of that number, and its calls by each row."""
    calls, rows = 0, []

    def count(frame, event, argument):
        nonlocal calls
        calls += event == "call" and "dolfinx_goasc" in frame.f_code.co_filename
        if calls == moment:
            sys.setprofile(None)
            raise KeyboardInterrupt

    sys.setprofile(count)
    try:
        return solve(
            *torsion(), rtol=1e-4, checkpoint=path, callback=lambda _: rows.append(calls)
        ), rows
    finally:
        sys.setprofile(None)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    solve(*torsion(), rtol=1e-4)  # a first run makes more calls, to fill the package's caches
    return interrupted(-1, tmp_path_factory.mktemp("whole") / "run")


@pytest.mark.parametrize("share", np.linspace(0, 1, 7).round(2))
def test_an_interrupt_at_any_moment_keeps_a_whole_result(share, uninterrupted, tmp_path):
    whole, rows = uninterrupted
    with pytest.raises(KeyboardInterrupt) as caught:
        interrupted(rows[0] + int(share * (rows[-1] - rows[0])), tmp_path / "run")
    result = caught.value.result
    assert not result.converged and result.value == whole.history[len(result.history) - 1].value
    assert result.surrogate.mean() == pytest.approx(result.value, abs=result.error)
    result.save(tmp_path / "kept")
    assert_covers(solve(*torsion(), rtol=1e-4, checkpoint=tmp_path / "kept"), TORSION_MEAN)
