"""How much memory the machine, the container and the batch job allow."""

import os
import resource
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath

LIMIT_FILES = {"cgroup": ["memory.limit_in_bytes"], "cgroup2": ["memory.max", "memory.high"]}


def node_limit(environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> float:
    """The bytes that this node's ranks may use together. ``root`` holds ``proc`` and ``sys``."""
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(machine, _slurm(environ), *_control_groups(root))


def process_limit() -> float:
    """The bytes that this process may still map, under ``ulimit -v`` and ``ulimit -d``."""
    status = dict(line.split(":", 1) for line in _lines(Path("/proc/self/status")))
    left = [float("inf")]
    for kind, name in [(resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            # The libraries have mapped much of it already.
            left.append(max(limit - 1024 * int(status.get(name, "0").split()[0]), 0))
    return min(left)


def _slurm(environ: Mapping[str, str]) -> float:
    """The job's memory on this node. Slurm counts in MiB, and 0 means all there is."""

    def number(name: str) -> int:
        return int(text) if (text := environ.get(name, "")).isdigit() else 0

    by_cpus = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    return 2**20 * (number("SLURM_MEM_PER_NODE") or by_cpus) or float("inf")


def _control_groups(root: Path) -> Iterator[int]:
    """The limits of this process's control group and of its parents, in version 1 or 2."""
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, system = line.partition(" - ")
        if (kind := system.split(" ")[0]) not in groups:
            continue
        # In a container, a mount shows only the groups from ``top`` downwards.
        (top, place) = mount.split()[3:5]
        group_path = groups[kind]
        below = group_path.relative_to(top) if group_path.is_relative_to(top) else PurePosixPath()
        for group in (below, *below.parents):
            for name in LIMIT_FILES[kind]:
                yield from map(int, filter(str.isdigit, _lines(root / place[1:] / group / name)))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
