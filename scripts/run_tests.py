"""Usage: run_tests.py RANKS SECONDS [PYTEST ARGUMENTS...]

Run pytest on some MPI ranks, within a time limit. Rank 0 shows the progress. A rank that fails
would leave the others waiting, so the first to do so shows its report and ends them all.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

# Open MPI otherwise refuses root, and more ranks than cores. MPICH ignores these.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_btl": "^tcp",  # the ranks share a machine, and without a network TCP complains
}


# With more ranks than cores, a rank that waits must sleep, or it starves the one that it waits for.
MPICH = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "30",
}
# MPICH 4 has no throttle, and sleeps only for this. It would make MPICH 5 three times slower.
MPICH_4 = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}


def sleeping():
    version = subprocess.run(["mpirun", "--version"], capture_output=True, text=True).stdout
    return MPICH_4 if re.search(r"Version:\s+4\.", version) else MPICH


class AbortOnFailure:
    """A pytest plugin."""

    def __init__(self, comm, claim):
        self.comm, self.claim = comm, claim
        self.stderr = os.fdopen(os.dup(2), "w")  # taken before pytest captures it

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.abort(f"{report.nodeid} failed", report.longreprtext)

    pytest_collectreport = pytest_runtest_logreport

    def abort(self, what, details=""):
        try:
            self.claim.touch(exist_ok=False)
        except FileExistsError:
            time.sleep(10)  # another rank is reporting, and will end this one
        else:
            print(f"\n{details}\n\n{what} on rank {self.comm.rank}", file=self.stderr, flush=True)
            time.sleep(1)  # mpirun drops the output that it has not yet passed on
        self.comm.Abort(1)


def one_rank(ranks, claim, arguments):
    from mpi4py import MPI

    import pytest

    world = MPI.COMM_WORLD
    if world.size != ranks:
        sys.exit(f"Asked for {ranks} ranks, but have {world.size}: mpirun does not fit mpi4py.")
    plugin = AbortOnFailure(world, claim)
    if world.rank:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    if status := pytest.main(["-p", "no:cacheprovider", *arguments], plugins=[plugin]):
        plugin.abort(f"pytest ended with status {int(status)}")


def launch(ranks, seconds, arguments):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pytest"]
        if ranks > 1:
            rank = [sys.executable, "-u", __file__, "--rank", str(ranks), f"{folder}/failed"]
            command = ["mpirun", "-n", str(ranks), *rank]
            if not sys.stdout.isatty():
                command.append("--color=no")  # Open MPI gives each rank a terminal regardless
        if crowded := ranks > os.cpu_count():
            with suppress(OSError):  # on Linux, lengthens those sleeps for all that start from here
                Path("/proc/self/timerslack_ns").write_text("200000")
        process = subprocess.Popen(
            command + arguments,
            env=OPEN_MPI | (sleeping() if crowded else {}) | os.environ,
            stdin=subprocess.DEVNULL,
            start_new_session=True,  # so that all that it starts can be ended with it
        )
        try:
            return process.wait(seconds)
        except subprocess.TimeoutExpired:
            return f"\nThe tests on {ranks} rank(s) did not finish within {seconds:g} s."
        finally:
            # The first signal lets mpirun take its ranks down.
            for order in (signal.SIGTERM, signal.SIGKILL):
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, order)
                    process.wait(10)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    if sys.argv[1] == "--rank":
        one_rank(int(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:])
    else:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # clean up then too
        sys.exit(launch(int(sys.argv[1]), float(sys.argv[2]), sys.argv[3:]))
