"""Who does what under MPI.

Ranks form groups. A group holds one distributed mesh, and the groups share out the points.
"""

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Watch = Callable[[int, int], AbstractContextManager[None]]

ROUND = 16  # tasks per group between exchanges: bounds the message size and the work lost
TABLES = 8  # in one exchange of rows: few messages, none of them huge
WAIT = 5.0  # seconds for the other ranks to meet after an error or an interrupt
BLOCK = 2**28  # bytes that a rank sends or gets in one call: before MPI 4, counts end at 2 GiB

_lasting = [MPI.COMM_WORLD, MPI.COMM_SELF]  # one for each set of ranks


class Layout:
    """The two levels of a run. Constructing and closing it are collective over ``world``.

    Attributes:
        world: All ranks of the run.
        group: The ranks that share this rank's mesh.
        across: The ranks that hold the same part of the mesh, one from each group.
        given: The size of the user's group, which holds the user's mesh.
    """

    def __init__(self, group: MPI.Intracomm, world: MPI.Intracomm) -> None:
        if not isinstance(world, MPI.Intracomm) or world == MPI.COMM_NULL:
            raise TypeError("comm must be an MPI communicator, such as MPI.COMM_WORLD.")
        ours = group.Get_group()
        everyone = world.Get_group()
        members = MPI.Group.Translate_ranks(ours, list(range(group.size)), everyone)
        ours.Free()
        everyone.Free()
        if MPI.UNDEFINED in members:
            raise ValueError("comm must hold all ranks of the mesh's communicator.")
        if len(sizes := set(world.allgather(group.size))) > 1:
            raise ValueError(
                f"The meshes are spread over groups of unequal size, {sorted(sizes)}. "
                "Split comm into equal groups."
            )
        self.world = world
        self.group = group
        self.across = MPI.Intracomm(world.Split(group.rank, members[0]))
        self.given = group.size
        self._meeting = world.Dup()
        self._in_time = np.zeros(1)
        self._arrangements = {group.size: (group, self.across)}

    def close(self) -> None:
        """Free the communicators that this object made."""
        for size, (group, across) in self._arrangements.items():
            across.Free()
            if 1 < size < self.given:
                group.Free()
        self._meeting.Free()

    def arrange(self, size: int) -> None:
        """Form groups of this size within the user's. Collective over ``world``."""
        if size not in self._arrangements:
            users, across = self._arrangements[self.given]
            group = MPI.Intracomm(users.Split(users.rank // size)) if size > 1 else MPI.COMM_SELF
            order = across.rank * self.given + users.rank
            self._arrangements[size] = group, MPI.Intracomm(self.world.Split(group.rank, order))
        self.group, self.across = self._arrangements[size]

    @contextmanager
    def arranged(self, size: int) -> Iterator[None]:
        """As ``arrange``, for a while."""
        before = self.group.size
        try:
            self.arrange(size)
            yield
        finally:
            self.arrange(before)

    def all_arrive(self) -> bool:
        """Whether every rank calls this in good time, as they may not after a mishap on one."""

        def completes(request: MPI.Request) -> bool:
            end = time.monotonic() + WAIT
            while not (done := request.Test()) and time.monotonic() < end:
                time.sleep(1e-3)
            return done

        # A late rank would find the barrier passed, so it must hear that the others gave up.
        self._in_time[0] = completes(self._meeting.Ibarrier())
        told = completes(self._meeting.Iallreduce(MPI.IN_PLACE, self._in_time, MPI.MIN))
        return bool(told and self._in_time[0])

    def map(
        self,
        task: Callable[[Item], Answer],
        items: Sequence[Item],
        watch: Watch = lambda left, done: nullcontext(),
    ) -> list[Answer]:
        """Share the items among the groups, and give every group all answers, in order.

        A task is collective over its group. If one fails, every rank raises its error.

        Args:
            task: Gives the answer for one item.
            items: The same on every rank.
            watch: Gives the context of each task, from the number that this group has left, and
                about how many all groups will have done after it.
        """
        groups = self.across.size
        left = len(range(self.across.rank, len(items), groups))
        answers = []
        for start in range(0, len(items), ROUND * groups):
            batch = items[start : start + ROUND * groups]
            mine: list[Answer] = []
            with agreement(self.across):
                for item in batch[self.across.rank :: groups]:
                    with watch(left, min(start + (len(mine) + 1) * groups, len(items))):
                        mine.append(task(item))
                    left -= 1
            shares = allgather(self.across, mine)
            answers += [shares[i % groups][i // groups] for i in range(len(batch))]
        return answers

    def shares(self, count: int, size: int) -> list[np.ndarray]:
        """The rows of equal batches of at most this size, as many for each group."""
        groups = self.across.size
        return np.array_split(np.arange(count), min(groups * -(-count // (groups * size)), count))

    def require_same(self, value: Any, message: str) -> None:
        """Raise ``ValueError`` on every rank unless all groups hold an equal value."""
        if self.world.allreduce(self.across.bcast(value) != value, MPI.LOR):
            raise ValueError(message)


class Scattered:
    """Arrays of which each may lie on one group alone. Iterating is collective over ``across``.

    They then arrive one at a time, so no group has to hold them all.
    """

    def __init__(self, across: MPI.Intracomm, arrays: Sequence[np.ndarray | None]) -> None:
        self._across = across
        self._arrays = arrays
        self._whole: list[np.ndarray] | None = None

    def __iter__(self) -> Iterator[Any]:
        """Each array, on every group."""
        across = self._across
        held = np.array([array is not None for array in self._arrays])
        owners = total(across, across.rank * held, MPI.MAX) if len(held) else ()
        for owner, array in zip(map(int, owners), self._arrays, strict=True):
            yield array if across.size == 1 else bcast(across, array, owner)

    def whole(self) -> list[np.ndarray]:
        """All of them, which are then kept. The first call is collective over ``across``."""
        if self._whole is None:
            self._whole = list(self)
        return self._whole


def agreement(
    comm: MPI.Intracomm, kind: type[BaseException] = Exception
) -> AbstractContextManager[None]:
    """Raise on all ranks of ``comm`` any error of this kind that the block raises on one."""
    return nullcontext() if comm.size == 1 else _Agreement(comm, kind)


class _Agreement(AbstractContextManager[None]):
    """A class, since a generator would turn a callback's ``StopIteration`` into another error."""

    def __init__(self, comm: MPI.Intracomm, kind: type[BaseException]) -> None:
        self._comm = comm
        self._kind = kind

    def __enter__(self) -> None:
        return None

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        if error is not None and not isinstance(error, self._kind):
            return
        failures = self._comm.allgather(None if error is None else _portable(error))
        first = next((failure for failure in failures if failure is not None), None)
        if first is not None and type(first) is not type(failures[self._comm.rank]):
            raise first from error  # or the ranks would catch them apart


def _portable(error: BaseException) -> BaseException:
    """The error, or its text if it cannot be sent: a failure to send would leave ranks waiting."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank failed with {error!r}")
    return error


def spare_communicators(comm: MPI.Intracomm, most: int) -> int:
    """How many more each rank can make, counted up to ``most``. Collective over ``comm``."""
    made: list[MPI.Intracomm] = []
    try:
        with suppress(MPI.Exception):
            while len(made) < most:
                made.append(MPI.COMM_SELF.Dup())
    finally:
        for copy in made:
            copy.Free()
    return int(total(comm, len(made), MPI.MIN))


def lasting(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A communicator with the same ranks that is never freed, as a mesh's is. Collective."""
    for known in _lasting:
        if MPI.Comm.Compare(comm, known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


def contains(comm: MPI.Intracomm, other: MPI.Intracomm) -> bool:
    """Whether each rank of the other communicator is one of this."""
    outer = comm.Get_group()
    inner = other.Get_group()
    members = MPI.Group.Translate_ranks(inner, list(range(other.size)), outer)
    inner.Free()
    outer.Free()
    return MPI.UNDEFINED not in members


def total(comm: MPI.Intracomm, values: Any, op: MPI.Op = MPI.SUM) -> Any:
    """The sum, or other reduction, of a number or array over the ranks of ``comm``."""
    if comm.size == 1:
        return values
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result[()]


def bcast(comm: MPI.Intracomm, value: Item, root: int = 0) -> Item:
    """One rank's value on every rank, whatever its size."""
    values = [value if comm.rank == root else None]
    return _in_blocks(comm, values, lambda blocks: [comm.bcast(blocks[0], root)])[0]


def gather(comm: MPI.Intracomm, value: Item) -> list[Item]:
    """All ranks' values on rank 0, whatever their size. The other ranks get an empty list."""
    return _in_blocks(comm, [value], lambda blocks: comm.gather(blocks[0]) or [])


def allgather(comm: MPI.Intracomm, value: Item) -> list[Item]:
    """All ranks' values on every rank, whatever their size."""
    return _in_blocks(comm, [value], lambda blocks: comm.allgather(blocks[0]))


def alltoall(comm: MPI.Intracomm, values: list[Item]) -> list[Item]:
    """What each rank has for this one, whatever its size. ``values[k]`` goes to rank k."""
    return _in_blocks(comm, values, comm.alltoall)


def _in_blocks(
    comm: MPI.Intracomm, values: list[Any], exchange: Callable[[list[bytes]], list[bytes]]
) -> list[Any]:
    """Pickle the values, and repeat the exchange on slices until the longest has gone through."""
    if comm.size == 1:
        return values
    sent = [pickle.dumps(value, protocol=5) for value in values]
    step = BLOCK // comm.size
    longest = int(total(comm, max(map(len, sent)), MPI.MAX))
    received = [bytearray(block) for block in exchange([data[:step] for data in sent])]
    for start in range(step, longest, step):
        blocks = exchange([data[start : start + step] for data in sent])
        for data, block in zip(received, blocks, strict=True):
            data.extend(block)
    del sent
    return [pickle.loads(received.pop(0)) for _ in range(len(received))]


def fetch(comm: MPI.Intracomm, tables: Sequence[np.ndarray], rows: np.ndarray) -> list[np.ndarray]:
    """Rows of tables that lie on the ranks in consecutive slices. Collective over ``comm``."""
    if comm.size == 1:
        return [table[rows] for table in tables]
    starts = np.cumsum([0, *comm.allgather(len(tables[0]))])
    order = np.argsort(rows, kind="stable")
    requests = alltoall(comm, np.split(rows[order], np.searchsorted(rows[order], starts[1:-1])))
    back = np.argsort(order)
    fetched = []
    for k in range(0, len(tables), TABLES):
        batch = tables[k : k + TABLES]
        parts = alltoall(comm, [[t[r - starts[comm.rank]] for t in batch] for r in requests])
        fetched += [np.concatenate(pieces)[back] for pieces in zip(*parts, strict=True)]
    return fetched


def send(
    comm: MPI.Intracomm, size: int, rows: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The reverse of ``fetch``: what all ranks have for this rank's ``size`` rows of a table.

    Returns:
        Rows of this rank's slice, which may repeat, and their values.
    """
    starts = np.cumsum([0, *comm.allgather(size)])
    order = np.argsort(rows, kind="stable")
    parts = np.split(order, np.searchsorted(rows[order], starts[1:-1]))
    there, received = zip(
        *alltoall(comm, [(rows[part], values[part]) for part in parts]), strict=True
    )
    return np.concatenate(there) - starts[comm.rank], np.concatenate(received)
