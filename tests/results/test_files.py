"""Saved runs load and resume on any number of ranks, and are never mistaken for others."""

import csv
import io
import json
import shutil
import zipfile
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import cases
import numpy as np
import pytest
import ufl
from data import make_format_1, make_format_1_gap, make_format_2, make_format_4, make_format_7
from dolfinx import fem, mesh
from scipy import stats
from small_problems import TORSION_MEAN, WORLD, assert_covers, cell_count, signature, solve, torsion
from ufl import dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.compatibility import geometry_dofmap
from dolfinx_goasc.parallel import agreement
from dolfinx_goasc.results.archive import VERSION

pytestmark = pytest.mark.filterwarnings("ignore:The run did not converge")
SELF = MPI.COMM_SELF


def deterministic(comm):
    u, v, _ = cases.symbols(mesh.create_unit_square(comm, 3, 3), 2)
    problem = cases.diffusion(1, u, v, v * dx)
    return problem, problem.u * dx, cases.SQUARE_TORSION


def tagged_cube(comm):
    """Degree 3 has several nodes on an edge, whose order a file must keep. u(1) = 1/8 + 3/8k."""
    msh = mesh.create_unit_cube(comm, 2, 1, 1)
    u, v, x = cases.symbols(msh, 3)
    k = goasc.RandomVariable(msh, stats.uniform(1, 1), name='κ, "a"\n/$')
    layer = cases.cell_measure(msh, lambda x: 1 + (x[0] > 0.5))
    a = k * inner(grad(u), grad(v)) * layer(1) + inner(grad(u), grad(v)) * layer(2)
    load = (1 + ufl.cos(np.pi * x[1])) * v * dx
    problem = goasc.Problem(a, load, [goasc.Dirichlet(0, cases.side(msh, 0, 0))])
    end = cases.facet_measure(msh, cases.side(msh, 0, 1))(1)
    return problem, problem.u * end, 1 / 8 + 3 / 8 * np.log(2)


def small_ball(comm):
    u, v, x = cases.symbols(mesh.create_unit_cube(comm, 2, 2, 2), 1)
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, 0, [goasc.Dirichlet(x[0])])
    return problem, goasc.point_value(problem.u, (0.3, 0.4, 0.6), 0.1), 0.3


RUNS = {  # the problem, the method and a tolerance
    "scalar": (lambda comm: (*torsion(comm), TORSION_MEAN), None, 1e-3),
    "BPRS": (lambda comm: (*torsion(comm, 1), TORSION_MEAN), goasc.BPRS(), 0.1),
    "vector": (cases.elasticity, None, 3e-2),
    "unbounded laws": (cases.layered_wall, None, 1e-3),
    "no parameters": (deterministic, None, 1e-2),
    "many parameters": (cases.fifty_parameters, None, 1e-3),
    "tetrahedra": (tagged_cube, None, 1e-2),
    "ball": (small_ball, None, 0.3),
}


def summary(result):
    """All that a file must keep, in a form that does not depend on the ranks."""
    surrogate, solution = result.surrogate, result.solution
    exact = [result.value, result.error, result.converged, result.reason, result.history]
    exact += [result.names, result.points.tolist(), cell_count(result.mesh), surrogate.error]
    fields = solution.mean(), solution.variance(), solution(result.points[-1])
    numbers = [surrogate(result.points), surrogate.sample(5, 0), surrogate.sobol().total_order]
    return exact, np.concatenate([*numbers, *(signature(f).ravel() for f in fields)])


def assert_same(result, expected):
    exact, numbers = summary(result)
    assert exact == expected[0]
    assert numbers == pytest.approx(expected[1], rel=1e-10, abs=0)


def run(name, group, path, atol=None, **options):
    build, method, rtol = RUNS[name]
    problem, goal, exact = build(group)
    options |= {"rtol": rtol} if atol is None else {"atol": atol}
    result = solve(problem, goal, method=method, checkpoint=path, **options)
    # The published estimate is no bound.
    assert result.converged and abs(result.value - exact) <= (2 if method else 1) * result.error
    return result


@pytest.mark.parametrize("name", RUNS)
def test_save_load_and_resume(name, tmp_path):
    path, copy, new = tmp_path / "run", tmp_path / "copy ü.tar.gz", []
    first = run(name, WORLD, path)
    expected = summary(first)
    first.save(str(copy))
    goasc.load(copy, WORLD).save(copy)
    for file in (path, copy):
        assert_same(goasc.load(file, WORLD), expected)

    again = run(name, WORLD, path, callback=new.append)
    assert (again.value, again.history, new) == (first.value, first.history, [])
    tighter = run(name, WORLD, copy, first.error / 2, callback=new.append)
    assert new and tighter.history == first.history + new
    assert np.all(np.diff([record.seconds for record in tighter.history]) > 0)
    assert_same(goasc.load(copy, WORLD), summary(tighter))
    assert sorted(tmp_path.iterdir()) == [copy, path]


@pytest.mark.parametrize("name", ["scalar", "BPRS", "many parameters", "unbounded laws"])
def test_a_run_in_single_steps_makes_headway(name, tmp_path):
    build, method, rtol = RUNS[name]
    problem, goal, _ = build(WORLD)
    whole = solve(problem, goal, rtol=rtol, method=method)
    for steps in range(1, 2 * len(whole.history)):
        options = {"method": method, "checkpoint": tmp_path / "run", "max_iterations": steps}
        if (result := solve(problem, goal, rtol=rtol, **options)).converged:
            break
    assert result.converged and abs(result.value - whole.value) <= result.error + whole.error


def test_the_file_says_how_the_last_run_ended(tmp_path):
    path = tmp_path / "run"
    short = solve(*torsion(), rtol=1e-8, max_dofs=2000, checkpoint=path)
    assert goasc.load(path, WORLD).reason == short.reason
    loose = solve(*torsion(), rtol=1e-1, checkpoint=path)
    assert loose.converged and goasc.load(path, WORLD).converged


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.not_alone
@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        *[(name, "all", "one") for name in ("BPRS", "tetrahedra")],
        *[(name, "one", "all") for name in ("vector", "unbounded laws")],
        ("scalar", "groups", "all"),
        ("scalar", "all", "groups"),
    ],
)
@pytest.mark.both_layouts
def test_other_ranks_go_on(name, before, after, shared_path):
    change_ranks(name, before, after, shared_path / "run")


@pytest.mark.four_ranks
@pytest.mark.skipif(WORLD.size != 4, reason="needs four ranks")
@pytest.mark.parametrize(("before", "after"), [("pairs", "all"), ("one", "pairs")])
@pytest.mark.both_layouts
def test_groups_of_two_go_on(before, after, shared_path):
    change_ranks("scalar", before, after, shared_path / "run")


def change_ranks(name, before, after, path):
    layouts = {"all": (WORLD, WORLD), "one": (SELF, SELF), "groups": (SELF, WORLD)}
    layouts["pairs"] = WORLD.Split(WORLD.rank % 2), WORLD
    expected, (group, comm) = None, layouts[before]
    with agreement(WORLD):
        if before != "one" or WORLD.rank == 0:
            expected = summary(run(name, group, path, comm=comm))
    expected, (group, comm) = WORLD.bcast(expected), layouts[after]
    with agreement(WORLD):
        if after != "one" or WORLD.rank == 0:
            assert_same(goasc.load(path, comm), expected)
            history = run(name, group, path, expected[0][1] / 2, comm=comm).history
            assert history[: len(expected[0][4])] == expected[0][4] != history


def variant(**changes):
    """A problem with one of everything, in awkward units."""
    p = {"cells": 4, "diagonal": "right", "degree": 1, "high": 2e-12, "law": stats.uniform}
    p |= {"reaction": 1e-30, "data": 1.0, "edge": 0.5, "g": 1e-9, "side": 0, "limit": 1e-9}
    p = SimpleNamespace(**p | {"power": 1, "width": 1.0, "mean": 1e6, "compiled": 1e-30} | changes)
    corners, diagonal = [(0, 0), (p.width, 1)], mesh.DiagonalType[p.diagonal]
    msh = mesh.create_rectangle(WORLD, corners, (p.cells, 4), diagonal=diagonal)
    u, v, _ = cases.symbols(msh, p.degree)
    k = goasc.RandomVariable(msh, p.law(1e-12, p.high))
    q = goasc.RandomVariable(msh, stats.norm(p.mean, 1))
    f = fem.Function(fem.functionspace(msh, ("DG", 0)))
    f.interpolate(lambda x: np.where(x[0] + x[1] < 0.3, p.data, 1))
    region = cases.cell_measure(msh, lambda x: x[0] < p.edge)(1)
    a = (k * inner(grad(u), grad(v)) + fem.Constant(msh, p.reaction) * u * v) * dx
    load = (1e-27 * q * f + fem.Constant(msh, p.compiled) * ufl.CellDiameter(msh)) * v * dx
    problem = goasc.Problem(a, load, [goasc.Dirichlet(p.g, cases.side(msh, p.side, 0))])
    return problem, ufl.tanh(1e9 * (goasc.integral(problem.u**p.power * region) - p.limit))


CHANGES = {
    "cells": 8,
    "diagonal": "left",
    "degree": 2,
    "high": 2.000001e-12,
    "law": stats.semicircular,
}
CHANGES |= {"reaction": 1.000001e-30, "data": 1.000001, "edge": 0.75, "g": 1.000001e-9, "side": 1}
CHANGES |= {"limit": 1.000001e-9, "power": 2, "width": 1.000001, "mean": 1e6 + 0.01}
CHANGES |= {"compiled": 1.000001e-30}


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    """The checkpoint of the variant without changes."""
    path = tmp_path_factory.mktemp("variant") / "run"
    solve(*variant(), max_iterations=1, checkpoint=path)
    return path.read_bytes()


@pytest.mark.parametrize("change", CHANGES)
def test_a_slightly_different_problem_is_refused(change, content, tmp_path):
    options = {"max_iterations": 1, "checkpoint": tmp_path / "run"}
    options["checkpoint"].write_bytes(content)
    with pytest.raises(ValueError, match=r"another problem.*left as it is"):
        solve(*variant(**{change: CHANGES[change]}), **options)
    assert options["checkpoint"].read_bytes() == content
    assert len(solve(*variant(), **options).history) == 1


def aquifer(comm, clay):
    """Map coordinates, a random field, and a lens that is far less permeable than the rest."""
    msh = mesh.create_rectangle(comm, [(4e5, 5e6), (4e5 + 70, 5e6 + 50)], (4, 3))
    u, v, _ = cases.symbols(msh, 2)
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[0] > 4e5 + 35, clay, 1e-3))
    field = goasc.karhunen_loeve(msh, "gaussian", correlation_length=40, std=0.2, terms=3)
    problem = cases.diffusion(k * ufl.exp(field), u, v, v * dx)
    return problem, problem.u * dx


@pytest.mark.parallel
@pytest.mark.not_alone
def test_a_field_model_is_recognised_on_other_ranks(shared_path):
    options = {"max_iterations": 1, "checkpoint": shared_path / "run"}
    first = solve(*aquifer(WORLD, 1e-13), **options)
    assert solve(*aquifer(SELF, 1e-13), comm=WORLD, **options).history[0] == first.history[0]
    with pytest.raises(ValueError, match="another problem"):
        solve(*aquifer(WORLD, 1.001e-13), **options)


@pytest.mark.parallel
@pytest.mark.not_alone
@pytest.mark.spread
def test_a_point_value_is_recognised_on_other_ranks(shared_path):
    options = {"max_iterations": 1, "checkpoint": shared_path / "run"}
    first = solve(*small_ball(WORLD)[:2], **options)
    assert solve(*small_ball(SELF)[:2], comm=WORLD, **options).history[0] == first.history[0]


def rewritten(source, target, header=None, **members):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        members["header.json"] = json.dumps(json.loads(old.read("header.json")) | (header or {}))
        for name in old.namelist():
            if (content := members.get(name, old.read(name))) is not None:
                new.writestr(name, content)


def flipped(content, position):
    return content[:position] + bytes([content[position] ^ 0x55]) + content[position + 1 :]


DAMAGE = {
    "empty": lambda good, bad: bad.write_bytes(b""),
    "text": lambda good, bad: bad.write_text("my thesis"),
    "half": lambda good, bad: bad.write_bytes(good.read_bytes()[: good.stat().st_size // 2]),
    "one byte short": lambda good, bad: bad.write_bytes(good.read_bytes()[:-1]),
    "one byte wrong": lambda good, bad: bad.write_bytes(flipped(good.read_bytes(), 200)),
    "other zip": lambda good, bad: zipfile.ZipFile(bad, "w").close(),
    "other format": lambda good, bad: rewritten(good, bad, {"format": "other"}),
    "no version": lambda good, bad: rewritten(good, bad, {"version": None}),
    "no history": lambda good, bad: rewritten(good, bad, {"history": []}),
    "no cells": lambda good, bad: rewritten(good, bad, **{"cells.npy": None}),
    "newer": lambda good, bad: rewritten(
        good, bad, {"version": VERSION + 1}, **{"cells.npy": None}
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.both_layouts
def test_a_damaged_or_newer_file_is_refused_and_kept(damage, shared_path):
    path = shared_path / "run"
    if WORLD.rank == 0:
        DAMAGE[damage](make_format_1.path("default"), path)
    WORLD.barrier()
    content, message = path.read_bytes(), "newer.*Upgrade" if damage == "newer" else "damaged"
    with pytest.raises(ValueError, match=message):
        goasc.load(path, WORLD)
    with pytest.raises(ValueError, match=message):
        solve(*torsion(degree=1), checkpoint=path)
    assert path.read_bytes() == content


def test_a_wrong_byte_is_refused_or_harmless(tmp_path):
    good, path = make_format_1.path("default"), tmp_path / "run"
    content, expected, refused = good.read_bytes(), summary(goasc.load(good, WORLD)), 0
    for position in [*range(0, len(content), len(content) // 60), *range(-300, -1, 3)]:
        path.write_bytes(flipped(content, position))
        try:
            loaded = goasc.load(path, WORLD)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            assert_same(loaded, expected)
    assert refused > 60


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["missing/run", ".", "x" * 300])
@pytest.mark.both_layouts
def test_an_unwritable_path_is_reported_before_any_solve(name, shared_path):
    """A solve would find that the operator is singular."""
    problem, _ = torsion()
    singular = goasc.Problem(problem.a, problem.L)
    with pytest.raises(ValueError, match="Cannot write"):
        solve(singular, singular.u * dx, checkpoint=shared_path / name)
    with pytest.raises(FileNotFoundError):
        goasc.load(shared_path / "absent", WORLD)
    assert not list(shared_path.iterdir())


def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    goasc.load(make_format_1.path("bprs"), WORLD).save(link)
    assert link.is_symlink() and target.stat().st_size and target.stat().st_mode & 0o777 == 0o600


@pytest.mark.parallel
def test_the_history_as_csv(shared_path):
    result = solve(*torsion(degree=1), method=goasc.BPRS(estimate_every=2), max_iterations=4)
    result.save_history(shared_path / "history.csv")
    with (shared_path / "history.csv").open(newline="") as file:
        rows = [{key: float(text) for key, text in row.items()} for row in csv.DictReader(file)]
    for k, (row, r) in enumerate(zip(rows, result.history, strict=True)):
        sizes = {
            "dofs": r.dofs,
            "points": r.points,
            "seconds": r.seconds,
            "sampled": 0,
            "degree": 1,
        }
        assert row == {"iteration": k, "value": r.value, "error": r.error} | sizes | r.parts
    result.save(shared_path / "run")
    assert goasc.load(shared_path / "run", WORLD).error == rows[-1]["error"] == np.inf


@pytest.mark.parametrize("name", make_format_1.METHODS)
def test_files_of_version_1_load_and_resume(name, tmp_path):
    path = shutil.copy(make_format_1.path(name), tmp_path)
    old, method = goasc.load(path, WORLD), make_format_1.METHODS[name]
    assert old.names == ["k"] and old.value == pytest.approx(TORSION_MEAN, rel=0.1)
    assert old.caveats == {}
    with pytest.raises(ValueError, match="another method"):
        other = goasc.BPRS(nodes="leja")
        solve(*make_format_1.problem_and_goal(WORLD), method=other, checkpoint=path)
    new = solve(*make_format_1.problem_and_goal(WORLD), rtol=0.005, method=method, checkpoint=path)
    assert new.converged and new.history[: len(old.history)] == old.history != new.history
    assert new.value == pytest.approx(TORSION_MEAN, rel=0.01)


def test_a_file_of_version_1_with_its_centre_in_a_gap_resumes(tmp_path):
    path = shutil.copy(make_format_1_gap.PATH, tmp_path)
    old = goasc.load(path, WORLD)
    new = solve(*make_format_1_gap.problem_and_goal(WORLD), rtol=1e-3, checkpoint=path)
    exact = cases.SQUARE_TORSION * (0.4 * np.log(2) + 0.6 * np.log(1.2))
    assert new.converged and abs(new.value - exact) <= new.error
    assert new.history[: len(old.history)] == old.history != new.history


@pytest.mark.filterwarnings("ignore:The error bar does not cover")
def test_a_file_of_version_2_loads_and_resumes(tmp_path):
    path = shutil.copy(make_format_2.PATH, tmp_path)
    old = goasc.load(path, WORLD)
    assert list(old.caveats) == ["data"]
    new = solve(*make_format_2.problem_and_goal(WORLD), rtol=1e-3, checkpoint=path)
    assert new.converged and new.history[: len(old.history)] == old.history != new.history
    assert abs(new.value - old.value) < old.error


@pytest.mark.parametrize("name", ["scalar", "unbounded laws", "many parameters", "BPRS"])
def test_a_run_goes_on_without_a_cache_of_another_version(name, tmp_path):
    first = run(name, WORLD, tmp_path / "first")
    rewritten(tmp_path / "first", tmp_path / "run", {"cache": {"version": 99, "method": None}})
    assert_same(goasc.load(tmp_path / "run", WORLD), summary(first))
    tighter = run(name, WORLD, tmp_path / "run", first.error / 2)
    last, following = tighter.history[len(first.history) - 1 :][:2]
    assert tighter.history[: len(first.history)] == first.history
    assert following.degree == last.degree
    assert following.dofs // following.points == last.dofs // last.points


def test_a_file_of_version_7_loads_and_resumes(tmp_path):
    path = shutil.copy(make_format_7.PATH, tmp_path)
    old = goasc.load(path, WORLD)
    atol = {name: result.error / 2 for name, result in old.items()}
    results = solve(*make_format_4.problem_and_goals(WORLD), atol=atol, checkpoint=path)
    for name, new in results.items():
        assert_covers(old[name], make_format_4.EXACT[name])
        assert_covers(new, make_format_4.EXACT[name])
        assert new.history[: len(old[name].history)] == old[name].history != new.history


def test_a_stored_mesh_with_flipped_cells_is_turned_back(tmp_path):
    """Files of version 1 hold the cells as DOLFINx's refinement left them."""
    flat = mesh.create_unit_square(WORLD, 2, 2)
    x, cells = flat.geometry.x.copy(), geometry_dofmap(flat).astype(np.int64)
    turned = np.linalg.det(x[cells[:, 1:], :2] - x[cells[:, :1], :2]) < 0
    cells[turned] = cells[turned, ::-1]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    msh = mesh.create_mesh(WORLD, cells, domain, x)
    u, v, _ = cases.symbols(msh, 2)
    problem = cases.diffusion(1.0, u, v, ufl.CellNormal(msh)[2] * v * dx)
    solve(problem, problem.u * dx, max_iterations=2).save(tmp_path / "good")
    stored, content = np.load(tmp_path / "good")["cells"], io.BytesIO()
    stored[::2] = stored[::2, ::-1]
    np.save(content, stored)
    rewritten(tmp_path / "good", tmp_path / "run", {}, **{"cells.npy": content.getvalue()})
    result = solve(problem, problem.u * dx, checkpoint=tmp_path / "run")
    assert result.converged and abs(result.value - cases.SQUARE_TORSION) <= result.error
