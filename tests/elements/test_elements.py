"""Fields of any element, cell by cell, against what DOLFINx makes of them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.bases.cellwise import CellBasis, Conversion, jacobians, standing_alone
from dolfinx_goasc.bases.description import described, from_description
from dolfinx_goasc.bases.relatives import with_nodes
from dolfinx_goasc.compatibility import geometry_dofmap
from dolfinx_goasc.elements.space import Space
from dolfinx_goasc.elements.transfer import transfers
from dolfinx_goasc.meshes.refinement import halved

WORLD = MPI.COMM_WORLD


def element(name, cell):
    def one(*arguments, **options):
        return basix.ufl.element(arguments[0], cell, *arguments[1:], **options)

    dim = {"triangle": 2, "tetrahedron": 3}[cell]
    mini = basix.ufl.enriched_element([one("P", 1), one("Bubble", dim + 1)])
    return {
        "RT": lambda: one("RT", 2),
        "N1curl": lambda: one("N1curl", 2),
        "N2curl": lambda: one("N2curl", 1),
        "DG": lambda: one("DG", 1, shape=(2,)),
        "CR": lambda: one("CR", 1, shape=(dim,)),
        "BDM x P3": lambda: basix.ufl.mixed_element([one("BDM", 2), one("P", 3, shape=(2,))]),
        "nested": lambda: basix.ufl.mixed_element(
            [one("DG", 0), basix.ufl.mixed_element([one("P", 2), one("N1curl", 1)])]
        ),
        "MINI": lambda: basix.ufl.mixed_element(
            [basix.ufl.blocked_element(mini, (dim,)), one("P", 1)]
        ),
    }[name]()


NAMES = "RT", "N1curl", "N2curl", "DG", "CR", "BDM x P3", "nested", "MINI"
CELLS = "triangle", "tetrahedron"


def shuffled(cell, seed, comm=WORLD):
    """A distorted mesh whose cells list their vertices in any order."""
    rng, own = np.random.default_rng(seed), MPI.COMM_SELF
    whole = mesh.create_unit_square(own, 3, 2)
    whole = whole if cell == "triangle" else mesh.create_unit_cube(own, 2, 1, 1)
    dim, rows = whole.topology.dim, slice(None if comm.rank == 0 else 0)
    x = whole.geometry.x[:, :dim] + rng.uniform(-0.05, 0.05, (len(whole.geometry.x), dim))
    cells = rng.permuted(geometry_dofmap(whole).astype(np.int64), axis=1)
    domain = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dim,)))
    return mesh.create_mesh(comm, cells[rows], domain, x[rows])


def random_function(space, seed=0):
    f = fem.Function(space)
    f.x.array[:] = np.random.default_rng(seed).standard_normal(len(f.x.array))
    f.x.scatter_forward()
    return f


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(NAMES), st.sampled_from(CELLS), st.integers(0, 100))
def test_values_are_those_of_dolfinx(name, cell, seed):
    msh = shuffled(cell, seed, MPI.COMM_SELF)
    f = random_function(fem.functionspace(msh, element(name, cell)), seed)
    basis, dim = CellBasis(f.function_space), msh.topology.dim
    cells, point = np.arange(len(basis.dofs)), np.array([[0.2, 0.3, 0.15][:dim]])
    found = basis.values(f.x.array[basis.dofs, None], cells, point, jacobians(msh, point))

    expected = fem.Expression(f, point).eval(msh, cells.astype(np.int32)).reshape(len(cells), -1)
    assert found[:, :, 0, 0] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.both_layouts
def test_a_field_survives_its_nodal_form_and_its_description(name, cell):
    msh, own = shuffled(cell, 1), element(name, cell)
    again = from_description(described(own), msh.basix_cell())
    spaces = [fem.functionspace(msh, e) for e in (own, with_nodes(own), again)]
    f = random_function(spaces[0])
    nodal = Conversion(*spaces[:2], msh)(f.x.array)
    assert Conversion(*spaces[1:], msh)(nodal) == pytest.approx(f.x.array, abs=1e-10)


def test_a_cubic_vector_part_keeps_its_edges():
    w = random_function(fem.functionspace(shuffled(CELLS[0], 0), element("BDM x P3", CELLS[0])))
    gap = standing_alone(w.sub(1)) - ufl.split(w)[1]
    assert fem.assemble_scalar(fem.form(ufl.inner(gap, gap) * ufl.dx)) < 1e-24


def mass_problem(name, cell):
    V = fem.functionspace(shuffled(cell, 2), element(name, cell))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(u, v) + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx + ufl.inner(u, v) * ufl.ds
    problem = goasc.Problem(a, v[0] * ufl.dx)
    return problem, problem.u[0] * ufl.dx


@pytest.mark.parallel
@pytest.mark.parametrize("by_refinement", [False, True])
@pytest.mark.parametrize(("name", "cell"), [("BDM x P3", CELLS[0]), ("N1curl", CELLS[1])])
@pytest.mark.both_layouts
def test_a_richer_space_holds_the_same_function(name, cell, by_refinement):
    with discretised(*mass_problem(name, cell), assembly="graphs") as forms:
        space, model, y = forms.space, forms.model, np.empty(0)
        level, parents = halved(space.level) if by_refinement else (space.level, None)
        rich = Space(level, model.element(space.degree + (not by_refinement)))
        embed, restrict = transfers(space, rich, parents)
        u, matrix = random_function(space.dolfinx).x.array.copy(), forms.matrix(y)
        richer = type(forms)(forms.context, rich, forms.accuracy).matrix(y)
        load = embed.transposed(richer @ embed(u))
        assert space.summed(load) == pytest.approx(space.summed(matrix @ u), rel=1e-8, abs=1e-7)
        assert restrict(embed(u)) == pytest.approx(u, abs=1e-9)


@pytest.mark.parametrize(("name", "cell"), [("nested", CELLS[1]), ("MINI", CELLS[0])])
def test_the_caveats_matrices_are_those_of_dolfinx(name, cell):
    """The caveats alter the graphs, and so tabulate what DOLFINx assembles in the run."""
    stated, found = mass_problem(name, cell), []
    for assembly in ("auto", "graphs"):
        with discretised(*stated, assembly=assembly) as forms:
            found.append(forms.matrix(np.empty(0)).toarray())
    assert found[0] == pytest.approx(found[1], abs=1e-9)
