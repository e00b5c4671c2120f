"""The run's choice of the ranks that hold a mesh, against a run on one rank."""

import time

from mpi4py import MPI

import cases
import numpy as np
import pytest
from data import make_format_5
from small_problems import WORLD, assert_covers, cell_count, signature, solve, torsion

import dolfinx_goasc as goasc
from dolfinx_goasc import parallel
from dolfinx_goasc.adaptive.stopping import Budget
from dolfinx_goasc.adaptive.store.samples import Samples
from dolfinx_goasc.equations.finite_elements import placement
from dolfinx_goasc.equations.finite_elements.equation import MeshEquation

pytestmark = [pytest.mark.own_layout, pytest.mark.not_alone, pytest.mark.parallel]


@pytest.fixture
def sizes(monkeypatch):
    """The size of the group of each mesh that a run on several ranks enters."""
    found, plain = [], MeshEquation._enter

    def entered(self, resolution):
        found.extend([resolution.ranks] * (self.layout.world.size > 1))
        return plain(self, resolution)

    monkeypatch.setattr(MeshEquation, "_enter", entered)
    return found


def assert_alike(result, alone):
    assert MPI.Comm.Compare(result.mesh.comm, WORLD) in (MPI.IDENT, MPI.CONGRUENT)
    assert result.solution.mean().function_space.mesh is result.mesh
    assert [r.dofs for r in result.history] == [r.dofs for r in alone.history]
    assert result.value == pytest.approx(alone.value, rel=1e-9)
    for name in ("mean", "variance"):
        own, expected = (signature(getattr(r.solution, name)(r.degree)) for r in (result, alone))
        assert own == pytest.approx(expected, rel=1e-7)


@pytest.mark.three_ranks
def test_a_small_mesh_is_copied_and_returns_to_the_users_ranks(sizes):
    result = solve(*torsion(degree=3), rtol=1e-6)
    assert set(sizes) == {1} and result.mesh.topology.index_map(2).size_local < cell_count(
        result.mesh
    )
    assert_alike(result, solve(*torsion(MPI.COMM_SELF, 3), rtol=1e-6))
    bounds = goasc.certify(result)
    assert bounds.lower <= cases.SQUARE_TORSION * np.log(2) <= bounds.upper


def test_a_mesh_that_was_not_refined_is_the_users_own(sizes):
    problem, goal, _ = cases.layered_wall(WORLD)
    result = solve(problem, goal, rtol=1e-3)
    assert set(sizes) == {1} and result.mesh is problem.u.function_space.mesh
    assert_alike(result, solve(*cases.layered_wall(MPI.COMM_SELF)[:2], rtol=1e-3))


def test_a_given_communicator_keeps_the_users_layout(sizes):
    solve(*torsion(), rtol=1e-3, comm=WORLD)
    assert set(sizes) == {WORLD.size}


@pytest.mark.four_ranks
@pytest.mark.parametrize("cause", ["size", "memory"])
def test_a_growing_mesh_is_spread(cause, sizes, monkeypatch, shared_path):
    if cause == "size":
        monkeypatch.setitem(placement.SHARE, 2, 250)
    else:
        monkeypatch.setattr("dolfinx_goasc.adaptive.stopping.MAX_BYTES", 5e6)
    problem, goal, exact = cases.setup1(WORLD)
    options = {"rtol": 1e-4, "max_dofs": 1e9, "checkpoint": shared_path / "run"}
    result = solve(problem, goal, **options)
    assert_covers(result, exact)
    assert sizes == sorted(sizes) and sizes[0] == 1 and sizes[-1] > 1
    assert len(set(sizes)) == WORLD.size.bit_length() or cause == "memory"
    assert solve(problem, goal, **options).history == result.history


@pytest.mark.four_ranks
def test_cheap_levels_stay_on_their_smaller_groups(sizes, monkeypatch, shared_path):
    monkeypatch.setitem(placement.SHARE, 2, 60)
    monkeypatch.setattr(placement, "MANY", np.inf)
    for rtol in (3e-3, 2e-3):
        problem, goal = make_format_5.problem_and_goal(WORLD)
        result = solve(problem, goal, rtol=rtol, degree=1, checkpoint=shared_path / "run")
        assert_covers(result, make_format_5.EXACT)
        assert result.history[-1].rule == "sampling"
    assert sizes[0] == 1 and sizes[-1] == WORLD.size


def test_a_field_stays_with_the_group_that_solved_it(monkeypatch):
    held, plain = [], Samples.states

    def states(self, keys):
        held[:] = [point.state is not None for point in self._solutions._known.values()]
        return plain(self, keys)

    monkeypatch.setattr(Samples, "states", states)
    solve(*cases.setup1(WORLD)[:2], rtol=1e-3)
    assert np.all(np.sum(WORLD.allgather(held), axis=0) == 1) and 0.3 < np.mean(held) < 0.7


def test_the_memory_forecast_shares_the_fields_and_not_the_matrices(monkeypatch):
    forecasts, plain = [], Budget.admit

    def admit(self, resolution, points, footprint):
        forecasts.append(footprint / (8 * resolution.dofs))  # in fields
        plain(self, resolution, points, footprint)

    monkeypatch.setattr(Budget, "admit", admit)
    solve(*cases.setup1(WORLD)[:2], rtol=1e-4)
    points = len(solve(*cases.setup1(MPI.COMM_SELF)[:2], rtol=1e-4).points)
    shared, alone = np.reshape(forecasts, (2, -1))[:, -1]
    assert points * (1 - 1 / WORLD.size) < alone - shared < alone / 2


def test_an_interrupt_on_all_ranks_hands_the_result_over():
    def interrupt(record):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(*torsion(), callback=interrupt)
    assert caught.value.result.mesh.comm.size == WORLD.size


@pytest.mark.parametrize("delay", [0.0, 0.5])
def test_ranks_agree_on_whether_they_met_in_time(delay, monkeypatch):
    monkeypatch.setattr(parallel, "WAIT", 0.1 if delay else 30)
    layout = parallel.Layout(WORLD, WORLD)
    WORLD.barrier()
    time.sleep(delay * (WORLD.rank == 0))
    met = WORLD.allgather(layout.all_arrive())
    layout.close()
    assert set(met) == {not delay}
