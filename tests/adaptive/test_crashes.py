"""A run that is killed, or whose disk fills up, leaves a checkpoint from which to go on."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from small_problems import TORSION_MEAN, WORLD, assert_covers, child_environment, solve, torsion
from test_sampled_runs import cracked

import dolfinx_goasc as goasc

RTOL = 1e-5

# A moment is a count of function calls, so that the same seed always hits the same places. The
# children are forked before MPI starts, which spares each of them the slowest imports.
KILLED = f"""
import os, pathlib, re, signal, sys
import basix.ufl, numpy, scipy.integrate, scipy.spatial, scipy.stats

# Where bytecode is not kept, each child would compile the other imports again.
if sys.dont_write_bytecode:
    sys.dont_write_bytecode, sys.pycache_prefix = False, os.path.abspath("bytecode")

def release_shared_memory():
    # MPICH removes this process's segment only at a clean exit, and containers have little room.
    if (maps := pathlib.Path("/proc/self/maps")).exists():
        for segment in re.findall(r"/dev/shm/mpich_shm_\\w+", maps.read_text()):
            pathlib.Path(segment).unlink(missing_ok=True)

def run(name, only_writes, moment):
    from small_problems import solve, torsion
    calls, problem = 0, torsion()

    def count(frame, event, argument):
        nonlocal calls
        if event == "call" and (not only_writes or "zipfile" in frame.f_code.co_filename):
            calls += 1
            if calls == moment:
                release_shared_memory()
                os.kill(os.getpid(), signal.SIGKILL)

    with open(name + ".log", "w", buffering=1) as log:
        sys.setprofile(count)
        solve(*problem, rtol={RTOL}, checkpoint=name, callback=lambda r: print(r.value, file=log))
        sys.setprofile(None)
    return calls

def forked(name, only_writes, moment):
    if not (pid := os.fork()):
        calls = run(name, only_writes, moment)
        with open(name + ".calls", "w") as file:
            file.write(str(calls))
        sys.exit()
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

rng = numpy.random.default_rng(0)
for only_writes, kills in (False, 13), (True, 7):
    name = f"whole-{{only_writes}}"
    assert forked(name, only_writes, 0) == 0
    with open(name + ".calls") as file:
        moments = rng.integers(1, 0.98 * int(file.read()), kills)
    for moment in moments:
        name = f"killed-{{only_writes}}-{{moment}}"
        print(name, forked(name, only_writes, moment), flush=True)
"""

FULL_DISK = """
import os, resource
from small_problems import solve, torsion

def fill_the_disk(record):
    if record.points > 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize("run") // 2, -1))

try:
    solve(*torsion(), rtol=1e-8, checkpoint="run", callback=fill_the_disk)
except OSError as error:
    print(len(error.result.history), error)
"""


def output_of(script, folder):
    command, environment = [sys.executable, "-c", script], child_environment()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_twenty_kills(tmp_path):
    outcomes = dict(line.split() for line in output_of(KILLED, tmp_path).splitlines())
    assert list(outcomes.values()) == [str(-signal.SIGKILL)] * 20
    assert len(list(tmp_path.glob("*.partial"))) >= 5
    lengths = set()
    for path in (tmp_path / name for name in outcomes):
        finished = np.array(Path(f"{path}.log").read_text().split(), dtype=float).tolist()
        kept = goasc.load(path, WORLD).history if path.exists() else []
        assert [record.value for record in kept[: len(finished)]] == finished
        result = solve(*torsion(), rtol=RTOL, checkpoint=path)
        assert_covers(result, TORSION_MEAN)
        assert result.history[: len(kept)] == kept
        lengths.add(len(kept))
    assert len(lengths) > 3 and not list(tmp_path.glob("*.partial"))


@pytest.mark.slow
def test_a_full_disk(tmp_path):
    iterations, message = output_of(FULL_DISK, tmp_path).split(maxsplit=1)
    assert message.startswith("Cannot write run: File too large")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert len(goasc.load(tmp_path / "run", WORLD).history) == int(iterations) - 1
    assert_covers(solve(*torsion(), rtol=RTOL, checkpoint=tmp_path / "run"), TORSION_MEAN)


KILLED_SAMPLING = """
import os, signal
from test_sampled_runs import cracked, solve

def kill(record):
    if record.rule == "sampling":
        os.kill(os.getpid(), signal.SIGKILL)

solve(*cracked()[:2], rtol=3e-3, checkpoint="run", callback=kill)
"""


@pytest.mark.slow
def test_a_sampling_run_that_is_killed_resumes_to_the_same_answer(tmp_path):
    command = [sys.executable, "-c", KILLED_SAMPLING]
    done = subprocess.run(command, cwd=tmp_path, env=child_environment(), capture_output=True)
    assert done.returncode == -signal.SIGKILL, done.stderr
    assert not goasc.load(tmp_path / "run", WORLD).converged
    whole = solve(*cracked()[:2], rtol=3e-3)
    resumed = solve(*cracked()[:2], rtol=3e-3, checkpoint=tmp_path / "run")
    assert resumed.converged and np.isclose(resumed.value, whole.value, rtol=1e-12, atol=0)
