"""What a result keeps of its run, so that it can be certified. A file cannot hold this."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

from ..arrays import Array
from ..assembly.compiler import Compiler
from ..bases.cellwise import cell_dofs
from ..elements.space import Space
from ..meshes.level import Level
from ..meshes.packed import PackedMesh, former_dofs
from ..model.detached import DetachedModel, Graphs
from ..model.limits import deep_stack
from ..model.model import Model
from ..parallel import Layout, lasting
from ..sparse_grid import SparseGrid
from ..spatial.context import Context
from .packing import Packable, Packed


@dataclass(frozen=True, eq=False)
class Origin:
    """The forms, space and grid behind one goal's result, and the fields at the first points."""

    context: Context
    space: Space
    grid: SparseGrid
    fields: Sequence[Array]


Origins = Sequence[Origin | None]


def beyond_bounds(model: Model) -> str | None:
    """What rules out a certificate for any goal of a model, if anything does."""
    return model.beyond_the_paper or ("warped cells" if model.is_mapped else None)


def packable(origins: Sequence[Origin], model: Model, world: MPI.Intracomm) -> Packable[Origins]:
    """Those of a run's goals, which lie on one space. Collective over the run's ranks."""
    if beyond_bounds(model):
        return Packable(origins, world, _Dropped)
    comms = lasting(model.mesh.comm), lasting(origins[0].space.comm)
    return Packable(origins, world, partial(_PackedOrigins, world, *comms))


class _Dropped:
    """Origins that cannot be certified are not worth keeping."""

    def __init__(self, origins: Origins) -> None:
        self._count = len(origins)

    def unpack(self) -> Origins:
        return [None] * self._count


class _PackedOrigins(Packed[Origins]):
    """The graphs and arrays of origins. The user's problem and mesh may then be freed.

    Args:
        world, users, group: Lasting communicators of the run, the first mesh and the last.
        origins: What is packed, without communication.
    """

    def __init__(
        self, world: MPI.Intracomm, users: MPI.Intracomm, group: MPI.Intracomm, origins: Origins
    ) -> None:
        given = [origin for origin in origins if origin is not None]
        context = given[0].context
        space = given[0].space
        level = space.level
        with deep_stack():
            self._graphs = Graphs.of(level.model)
        self._world = world
        self._options = context.petsc_options
        self._first = PackedMesh.of(level.model.mesh, users)
        self._last = PackedMesh.of(level.mesh, group)
        self._ancestors = level.ancestors
        # The user may since have changed a data function or moved the first mesh, but not these.
        self._data = level.data
        self._corners = level.corners
        self._first_corners = level.first_corners
        self._element = space.dolfinx.ufl_element()
        self._dofs = cell_dofs(space.dolfinx)
        self._samples = [(origin.grid, origin.fields) for origin in given]

    def unpack(self) -> Origins:
        model = DetachedModel(self._graphs, self._first.unpack())
        level = Level(model, self._last.unpack(), self._ancestors)
        level.data = self._data
        level.corners = self._corners
        level.first_corners = self._first_corners
        space = Space(level, self._element)
        dofs = former_dofs(space.dolfinx, self._dofs)
        compiler = Compiler(model, self._world)
        layout = Layout(self._first.comm, self._world)
        layout.close()  # as the run's was: whoever solves makes a new one
        context = Context(model, layout, compiler, self._options, assembly="graphs")
        return [
            Origin(context.for_goal(goal), space, grid, [field[dofs] for field in fields])
            for goal, (grid, fields) in zip(model.goals.values(), self._samples, strict=True)
        ]
