"""Results can be kept in any number, though MPI has few communicators."""

import gc
from contextlib import contextmanager, suppress

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import cell_measure, diffusion, symbols
from dolfinx import fem, la, mesh
from matplotlib.figure import Figure
from scipy import stats
from small_problems import (
    WORLD,
    assembled,
    cell_count,
    read_vtu,
    sagging,
    signature,
    solve,
    torsion,
)
from ufl import dx

import dolfinx_goasc as goasc
from dolfinx_goasc import plot
from dolfinx_goasc.bases.cellwise import coordinate_element, curved, positions
from dolfinx_goasc.compatibility import geometry_dofmap
from dolfinx_goasc.meshes.packed import PackedMesh
from dolfinx_goasc.parallel import spare_communicators
from dolfinx_goasc.results.packing import AMPLE, FOR_A_RUN, pack_all

pytestmark = pytest.mark.parallel

MANY = 5000  # more than MPICH has
few_communicators = pytest.mark.skipif(
    "MPICH" not in MPI.get_vendor()[0], reason="this MPI has too many communicators to count"
)


@contextmanager
def only(count):
    """Take all communicators but these."""
    gc.collect()
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < MANY:
            taken.append(MPI.COMM_SELF.Dup())
    for _ in range(count):
        taken.pop().Free()
    try:
        yield
    finally:
        for comm in taken:
            comm.Free()


def bent(cells=2):
    straight = mesh.create_unit_square(WORLD, cells, cells)

    def place(points):
        x = positions(straight, points)
        return x + 0.1 * x[..., ::-1] ** 2

    return curved(straight, 2, place)


def with_data():
    """Two goals, with tags, a data function and an interface."""
    msh = mesh.create_unit_square(WORLD, 4, 4)
    u, v, x = symbols(msh, 1)
    f = fem.Function(u.ufl_function_space())
    f.interpolate(lambda x: 1 + x[0])
    k = goasc.RandomVariable(msh, stats.uniform(1, 1))
    problem = diffusion(k * ufl.conditional(x[0] < 0.4, 1, 2), u, v, f * v * dx)
    part = cell_measure(msh, lambda x: x[1] < 0.5)(1)
    return problem, {"part": problem.u * part, "square": problem.u**2 * dx}, f


def result_of(kind, folder):
    """A result that alone holds its problem and mesh."""
    if kind in ("goals", "loaded"):
        result = solve(*with_data()[:2], rtol=0.03)["part"]
        result.save(folder / "run")
        return goasc.load(folder / "run") if kind == "loaded" else result
    if kind == "shared points":
        return solve(*torsion(MPI.COMM_SELF), rtol=1e-3, comm=WORLD)
    msh = (
        bent()
        if kind == "curved"
        else mesh.create_unit_square(WORLD, 2, 2, mesh.CellType.quadrilateral)
    )
    u, v, _ = symbols(msh, 2)
    k = goasc.RandomVariable(msh, stats.uniform(1, 1))
    if kind == "curved":
        problem = diffusion(k, u, v, v * dx)
        return solve(problem, problem.u * dx, rtol=0.1, degree=2)
    u = fem.Function(u.ufl_function_space())
    residual = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + (u**3 - 10) * v) * dx
    return solve(goasc.NonlinearProblem(residual, u, [goasc.Dirichlet(0.0)]), u * dx, rtol=0.01)


def readings(result):
    """Numbers from all that a result gives."""
    solution = result.solution
    fields = solution.mean(result.degree), solution.variance(), solution([1.2])
    return np.hstack([signature(f).ravel() for f in fields])


def certificate(result):
    try:
        bracket = goasc.certify(result)
    except ValueError as refusal:
        return str(refusal)
    return bracket.lower, bracket.upper


@pytest.mark.filterwarnings("ignore:The error bar")
@pytest.mark.parametrize("kind", ["goals", "loaded", "shared points", "curved", "nonlinear"])
@pytest.mark.both_layouts
def test_a_packed_result_holds_no_communicator_and_gives_what_it_gave(kind, shared_path):
    result = result_of(kind, shared_path)
    numbers, bounds = readings(result), certificate(result)
    goasc.write_fields(result, shared_path / "before.vtu")

    def packed():
        pack_all(WORLD)
        return result

    assert readings(packed()) == pytest.approx(numbers, rel=1e-12)
    assert certificate(packed()) == (bounds if isinstance(bounds, str) else pytest.approx(bounds))
    packed().save(shared_path / "again")
    assert readings(goasc.load(shared_path / "again", result.mesh.comm)) == pytest.approx(numbers)
    goasc.write_fields(packed(), shared_path / "after.vtu")
    before, after = (read_vtu(shared_path / f"{name}.vtu") for name in ("before", "after"))
    assert np.sort(after["mean"], axis=0) == pytest.approx(np.sort(before["mean"], axis=0))
    plot.mesh(packed(), Figure().add_subplot())
    plot.mean(packed(), Figure().add_subplot())
    packed()
    gc.collect()
    spare = spare_communicators(WORLD, MANY)
    result = None
    gc.collect()
    assert spare_communicators(WORLD, MANY) == spare


def test_a_certificate_is_for_the_data_that_were_solved():
    problem, goals, f = with_data()
    results = solve(problem, goals, rtol=0.03)
    before = list(map(certificate, results.values()))
    f.x.array[:] = 7
    pack_all(WORLD)
    assert certificate(results["part"]) == pytest.approx(before[0], rel=1e-9)
    assert certificate(results["square"]) == before[1] and "(u ** 2) * dx" in before[1]


@pytest.mark.three_ranks
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.both_layouts
def test_a_mesh_is_unpacked_with_its_numbering(dim, ghosts):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    given = create(WORLD, *[3] * dim, ghost_mode=ghosts)
    copy = PackedMesh.of(given, WORLD).unpack()
    assert np.array_equal(copy.geometry.x, given.geometry.x)
    assert np.array_equal(geometry_dofmap(copy), geometry_dofmap(given))
    assert coordinate_element(copy).degree == 1
    space = fem.functionspace(copy, ("Lagrange", 3))
    assert space.dofmap.index_map.size_global == 10**dim
    x = space.tabulate_dof_coordinates()
    owned = space.dofmap.index_map.size_local
    vector = la.vector(space.dofmap.index_map)
    vector.array[:owned] = x[:owned] @ [1, 10, 100]
    vector.scatter_forward()
    assert vector.array == pytest.approx(x @ [1, 10, 100])


@pytest.mark.spread
def test_one_rank_alone_reads_the_mesh_of_a_packed_result():
    def read(msh):
        cells = msh.topology.index_map(msh.topology.dim)
        corners = msh.geometry.x[geometry_dofmap(msh)]
        vertices = msh.topology.connectivity(2, 0).array
        return cells.size_global, cells.size_local, msh.comm.size, corners.tolist(), list(vertices)

    result = solve(*torsion(degree=1), rtol=0.02, degree=1)
    before = read(result.mesh)
    pack_all(WORLD)
    if WORLD.rank == 0:
        assert read(result.mesh) == before and "degree 1" in repr(result)
    view = result.mesh
    assert assembled(1 * dx(view)) == pytest.approx(1)
    assert fem.functionspace(view, ("DG", 0)).dofmap.index_map.size_global == before[0]
    assert assembled(result.solution.mean() * dx(view)) == pytest.approx(result.value, rel=0.1)


@pytest.mark.spread
def test_functions_from_before_and_after_packing_share_their_space():
    result = solve(*torsion(), rtol=1e-4)
    mean = result.solution.mean()
    pack_all(WORLD)
    again = result.solution.mean()
    assert again.function_space is mean.function_space and result.mesh is mean.function_space.mesh
    assert np.array_equal(again.x.array, mean.x.array)


@few_communicators
@pytest.mark.spread
def test_a_loop_keeps_more_results_than_there_are_communicators_for():
    with only(AMPLE * FOR_A_RUN):
        kept = [solve(*sagging(degree=2), rtol=0.5) for _ in range(20)]
        on_one_rank = [solve(*sagging(degree=2), rtol=0.5) for _ in range(2)][WORLD.rank :]
        for result in kept:
            sag = result.solution([1.0, 1.0]).x.array.max(initial=0)  # a rank may have no cell
            assert 0 < max(WORLD.allgather(sag)) <= 1 / 8 + 1e-12
            assert cell_count(result.mesh) == cell_count(kept[0].mesh)
        assert spare_communicators(WORLD, FOR_A_RUN + 60) == FOR_A_RUN + 60
    assert len(on_one_rank) <= 2


@few_communicators
@pytest.mark.spread
def test_too_few_communicators_raise_on_every_rank(shared_path):
    problem, goal = torsion()
    result = solve(problem, goal)
    result.save(shared_path / "run")
    pack_all(WORLD)
    attempts = [
        lambda: solve(problem, goal),
        lambda: goasc.load(shared_path / "run"),
        lambda: goasc.certify(result),
        result.solution.mean,
    ]
    with only(4):
        for attempt in attempts:
            with pytest.raises(goasc.SolveError, match="communicators left"):
                attempt()
    assert result.solution.mean().x.array.max() > 0


@few_communicators
def test_a_run_whose_callback_takes_the_communicators_keeps_its_result():
    taken = []

    def take(record):
        taken.extend(WORLD.Dup() for _ in range(spare_communicators(WORLD, MANY) - 50))

    with only(3 * FOR_A_RUN), pytest.raises(goasc.SolveError, match="communicators") as caught:
        solve(*torsion(), rtol=1e-6, callback=take)
    for comm in taken:
        comm.Free()
    assert len(caught.value.result.history) == 1
