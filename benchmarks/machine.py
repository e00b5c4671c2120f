"""The machine and the software that the timings come from."""

import os
import platform
import re
from pathlib import Path

from mpi4py import MPI

import dolfinx


def describe():
    info = Path("/proc/cpuinfo")
    text = info.read_text("utf-8") if info.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    processor = model[1].strip() if model else platform.machine()
    kind = "virtual cores" if "hypervisor" in text else "cores"
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    vendor, version = MPI.get_vendor()
    print(
        f"Timed on {os.cpu_count()} {kind} ({processor}) with {memory:.0f} GiB and one BLAS thread,"
        f"\nunder DOLFINx {dolfinx.__version__}, {vendor} {'.'.join(map(str, version))} and "
        f"Python {platform.python_version()}."
    )
