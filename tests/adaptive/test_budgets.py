"""Limits of time, of memory and of a message's size. No test here depends on how long it takes."""

import resource

from mpi4py import MPI

import cases
import numpy as np
import pytest
from dolfinx import mesh
from small_problems import TORSION_MEAN, WORLD, assert_covers, solve, torsion
from ufl import dx, grad, inner
from workbench import discretised, workers_of

import dolfinx_goasc as goasc
from dolfinx_goasc import parallel
from dolfinx_goasc.adaptive.deadline import (
    OVERHEAD,
    Cost,
    Deadline,
    Pace,
    batch_seconds,
    mesh_seconds,
)
from dolfinx_goasc.adaptive.memory import node_limit, process_limit
from dolfinx_goasc.adaptive.stopping import Budget, memory_per_rank
from dolfinx_goasc.adaptive.store.workers import Workers
from dolfinx_goasc.errors import ExhaustedError
from dolfinx_goasc.linalg.strategy import cost_of_lu

MIB, N = 2**20, 10_000


def cost(size, seconds, longest):
    return Cost(size * N - OVERHEAD, seconds, longest)


@pytest.mark.parametrize(
    ("costs", "expected"),
    [
        pytest.param([cost(2, 10, 1)], 30, id="one mesh"),
        pytest.param([cost(1, 9, 1), cost(2, 10, 1)], 30, id="never less than linear"),
        pytest.param([cost(1, 2, 2), cost(2, 9, 8)], 72, id="a factorisation in 3D"),
        pytest.param([cost(1, 2, 1), cost(2, 9, 8)], 72, id="never more than quadratic"),
        pytest.param([cost(1, 0, 0), cost(2, 10, 1)], 30, id="nothing was solved"),
    ],
)
def test_the_forecast_for_a_mesh_three_times_as_large(costs, expected):
    assert mesh_seconds(costs, 6 * N - OVERHEAD) == pytest.approx(expected)


def test_a_small_mesh_is_not_charged_for_its_fixed_costs_again():
    assert mesh_seconds([Cost(25, 10.0, 0.01)], 100) < 11


def test_the_forecast_for_a_batch_does_not_repeat_its_set_up():
    once = Pace().after(10.0)
    thrice = once.after(1.0).after(3.0)
    assert batch_seconds(100, Pace(), Pace(), 1.0) == 0
    assert batch_seconds(100, once, Pace(), 1.0) == 5
    assert batch_seconds(100, thrice, once, 4.0) == 100
    assert batch_seconds(7, Pace(), thrice, 4.0) == 4 * (10 + 6)


def test_work_is_begun_if_it_ends_near_the_deadline():
    budget = Budget(300, None, 25, np.inf)
    for now, needed in [(1, 24), (20, 7), (26, 1)]:
        budget.require_time("it", now, needed)
    with pytest.raises(ExhaustedError, match=r"=25 is too short: after 12 s, it .* 16 s"):
        budget.require_time("it", 12, 16)
    with pytest.raises(ExhaustedError, match="max_seconds=25 is spent"):
        budget.require_time("it", 28, 0)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_one_group_that_runs_out_of_time_stops_all():
    layout = parallel.Layout(MPI.COMM_SELF, WORLD)
    deadline = Deadline(layout, Budget(300, None, 1e6, np.inf))

    workers = Workers(layout, deadline)

    def task(item):
        deadline.permit("it", lambda: (1e7 * (item == 4), 0.0))
        return item

    assert workers.map(task, range(5)) == [0, 1, 2, 3, 4]  # there is no result yet to fall back on
    deadline.finish_iteration(N)
    assert workers.map(task, range(4)) == [0, 1, 2, 3]
    with pytest.raises(ExhaustedError, match="max_seconds"):
        workers.map(task, range(5))
    # The first group fails as the second runs out of time, and all must take the same way out.
    with pytest.raises(ZeroDivisionError):
        workers.map(lambda item: task(item) / item, [0, 4])
    layout.close()


@pytest.mark.parallel
def test_a_factorisation_that_replaces_multigrid_is_forecast_first():
    """Multigrid gets one iteration. A plane of 21² nodes parts the cube, and fills in wholly."""
    msh = mesh.create_unit_cube(WORLD, 20, 20, 20)
    u, v, _ = cases.symbols(msh, 1)
    problem = goasc.Problem((inner(grad(u), grad(v)) + u * v) * dx, v * dx)
    budget = Budget(max_bytes=8 * 21**4 / WORLD.size)
    with discretised(problem, problem.u * dx, 0, {"ksp_max_it": 1}, budget=budget) as forms:
        workers, system = workers_of(forms), forms.system(np.empty(0))
        forms.context.clock.finish_iteration(N)
        with pytest.raises(ExhaustedError, match=r"memory per rank, and the factorisation"):
            workers.map(system.solve, [system.load])
        seconds, size = cost_of_lu(forms.solvers.linear()._matrix.petsc, forms.space.comm)
        assert seconds > 0 and size < 8 * 21**6 / 10
        np.testing.assert_allclose(system.primal(), 1)


@pytest.mark.parallel
def test_an_iteration_is_given_up_at_the_deadline():
    """Without a preconditioner, CG needs an iteration for each cell from an end to the middle."""
    u, v, _ = cases.symbols(mesh.create_unit_interval(WORLD, 200), 1)
    problem = goasc.Problem(u.dx(0) * v.dx(0) * dx, v * dx, [goasc.Dirichlet(0.0)])
    options = {"ksp_type": "cg", "pc_type": "none"}
    with discretised(problem, problem.u * dx, 0, options, budget=Budget(max_seconds=0.0)) as forms:
        workers, system = workers_of(forms), forms.system(np.empty(0))
        deadline = forms.context.clock

        def task(load):
            deadline.active = True  # as if the time ran out once the solve had begun
            return system.solve(load)

        with pytest.raises(ExhaustedError, match="max_seconds=0 is spent"):
            workers.map(task, [system.load])
        assert 0 < forms.solvers.linear()._main.ksp.its < 100
        x = forms.space.coordinates[:, 0]
        np.testing.assert_allclose(system.primal(), x * (1 - x) / 2, atol=1e-9)


V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory"
V2 = "42 32 0:39 {} /sys/fs/cgroup rw shared:9 - cgroup2 cgroup2 rw"


@pytest.mark.parametrize(
    ("group", "mount", "files"),
    [
        ("0::/", V2.format("/"), {"memory.max": 64 * MIB}),
        ("0::/a/b", V2.format("/"), {"a/b/memory.max": "max", "a/memory.max": 64 * MIB}),
        ("0::/a", V2.format("/"), {"a/memory.high": 64 * MIB, "other/memory.max": MIB}),
        (
            "5:cpu:/other\n4:memory:/job/step\n0::/",
            V1.format("/"),
            {
                "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
                "memory/job/memory.limit_in_bytes": 64 * MIB,
                "memory/other/memory.limit_in_bytes": MIB,
            },
        ),
        ("4:memory:/docker/1", V1.format("/docker/1"), {"memory/memory.limit_in_bytes": 64 * MIB}),
    ],
    ids=["v2 container", "v2 parent", "v2 throttled", "v1 parent", "v1 container"],
)
def test_the_limit_of_a_control_group(group, mount, files, tmp_path):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": group, "proc/self/mountinfo": mount}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert node_limit({}, tmp_path) == 64 * MIB


def test_the_limit_of_a_slurm_job(tmp_path):
    assert node_limit({"SLURM_MEM_PER_NODE": "64"}, tmp_path) == 64 * MIB
    assert node_limit({"SLURM_MEM_PER_CPU": "16", "SLURM_CPUS_ON_NODE": "4"}, tmp_path) == 64 * MIB
    assert node_limit({"SLURM_MEM_PER_NODE": "0"}, tmp_path) == node_limit({}, tmp_path) > 64 * MIB


def test_the_limit_of_the_address_space_less_what_is_mapped():
    limits = resource.getrlimit(resource.RLIMIT_AS)
    if limits[0] != resource.RLIM_INFINITY:
        pytest.skip("the address space is limited already")
    resource.setrlimit(resource.RLIMIT_AS, (2**46, limits[1]))
    try:
        before, block = process_limit(), np.empty(256 * MIB, dtype=np.uint8)
        assert before - process_limit() == pytest.approx(block.nbytes, rel=0.05)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def test_a_run_ends_before_it_outgrows_its_job(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "8")
    assert memory_per_rank(4) == MIB
    with pytest.warns(RuntimeWarning, match="GiB of memory per rank"):
        result = solve(*torsion(), rtol=1e-9)
    assert abs(result.value - TORSION_MEAN) <= result.error


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_messages_of_many_blocks(monkeypatch):
    monkeypatch.setattr(parallel, "BLOCK", 1000)

    def message(source, target=0):
        return list(range(source, 700 * (source + 2 * target)))

    rank, ranks = WORLD.rank, range(WORLD.size)
    assert parallel.bcast(WORLD, message(rank + 1)) == message(1)
    assert parallel.allgather(WORLD, message(rank)) == [message(k) for k in ranks]
    assert parallel.gather(WORLD, message(rank)) == [message(k) for k in ranks if rank == 0]
    sent = [message(rank, k) for k in ranks]
    assert parallel.alltoall(WORLD, sent) == [message(k, rank) for k in ranks]
    for comm in (WORLD, MPI.COMM_SELF):
        assert_covers(solve(*torsion(comm), comm=WORLD, rtol=1e-2), TORSION_MEAN)
