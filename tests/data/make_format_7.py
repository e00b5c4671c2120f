"""Made format_7_default.goasc, which must not be made again: it stands for users' files.

It is the checkpoint of the three goals of version 4. Run as ``python -m data.make_format_7``.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx_goasc as goasc

from .make_format_4 import problem_and_goals

PATH = Path(__file__).parent / "format_7_default.goasc"

if __name__ == "__main__":
    goasc.solve(*problem_and_goals(MPI.COMM_WORLD), rtol=3e-2, checkpoint=PATH)
