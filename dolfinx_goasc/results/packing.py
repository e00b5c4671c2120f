"""Results give their MPI communicators back when these run short.

MPICH has about 2,000, and a mesh with a space takes seven or more. DOLFINx and MUMPS abort the
process when they find none. So whatever is about to make some first calls ``make_room``. If few are
left, that packs the meshes of all results into arrays. Each is unpacked when it is next needed.

A result may be kept on some ranks only, so packing is local. It happens only where all the ranks
of a result are present, so those that keep it agree on whether it is packed.
"""

import gc
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar
from weakref import WeakSet

from mpi4py import MPI

from ..errors import SolveError
from ..parallel import contains, spare_communicators

Value = TypeVar("Value")
Unpacked = TypeVar("Unpacked", covariant=True)

# Communicators that must be free.
FOR_A_RUN = 96  # until its next iteration ends: the most seen is 58, on spread curved cells
FOR_A_RESULT = 32  # a mesh that is moved, curved and given three spaces takes about 20
FOR_A_FIELD = 8  # a space takes one, and a function two
AMPLE = 2  # times those: below this, results are packed, which leaves some to the user's own code


class Packed(Protocol[Unpacked]):
    """A value's arrays."""

    def unpack(self) -> Unpacked:
        """The value. Collective over its ranks."""


class Packable(Generic[Value]):
    """A value that holds communicators, unless it is packed.

    Args:
        value: It lies on the ranks of ``comm``, which must outlast it.
        pack: Gives its arrays, without communication.

    Attributes:
        packed: Those arrays, for as long as they stand in for the value.
    """

    def __init__(
        self, value: Value, comm: MPI.Intracomm, pack: Callable[[Value], Packed[Value]]
    ) -> None:
        self.comm = comm
        self.packed: Packed[Value] | None = None
        self._value = value
        self._pack = pack
        _unpacked.add(self)

    def get(self) -> Value:
        """The value. While it is packed, this is collective over ``comm``."""
        if self.packed is not None:
            make_room(self.comm, FOR_A_RUN)
            self._value = self.packed.unpack()
            self.packed = None
            _unpacked.add(self)
        return self._value

    def pack(self) -> None:
        """Let go of the value."""
        self.packed = self._pack(self._value)
        _unpacked.remove(self)
        del self._value


_unpacked: WeakSet[Packable] = WeakSet()


def make_room(comm: MPI.Intracomm, needed: int) -> None:
    """See to it that this many communicators are free. Collective over ``comm``.

    Raises:
        SolveError: On every rank, if packing does not free enough.
    """
    if spare_communicators(comm, AMPLE * needed) == AMPLE * needed:
        return
    pack_all(comm)
    if spare_communicators(comm, needed) == needed:
        return
    gc.collect()
    if (spare := spare_communicators(comm, needed)) < needed:
        raise SolveError(
            f"MPI has only {spare} communicators left, and {needed} may be needed. Each mesh, "
            "function space and function holds some. Keep fewer of them: results themselves, and "
            "copies of a function's array, may be kept in any number."
        )


def pack_all(comm: MPI.Intracomm) -> None:
    """Pack all that lies within the ranks of ``comm``. Each of them must call this."""
    for packable in list(_unpacked):
        if contains(comm, packable.comm):
            packable.pack()
