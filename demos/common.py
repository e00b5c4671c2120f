"""The flags and the output that the demos share."""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt

import dolfinx_goasc as goasc

WORLD = MPI.COMM_WORLD
STATISTICS = {goasc.plot.mean: "Mean", goasc.plot.standard_deviation: "Standard deviation of"}


def parse(description, atol, published_atol=None, **switches):
    """Read the command line. A demo that gives ``published_atol`` also offers ``--method``.

    Each of the ``switches`` is a flag of the demo's own, with its help.

    Returns:
        The flags, with ``mesh_comm`` for the mesh, ``degree`` for the space and ``options`` for
        ``goasc.solve``.
    """
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    defaults = f"{atol:g}" + (f", and {published_atol:g} for bprs" if published_atol else "")
    parser.add_argument("--atol", type=float, help=f"absolute tolerance (default: {defaults})")
    parser.add_argument("--rtol", type=float, help="relative tolerance, to use instead")
    if published_atol:
        parser.add_argument(
            "--method",
            choices=["default", "bprs"],
            default="default",
            help="the package's method, or the published algorithm",
        )
    for name, words in switches.items():
        parser.add_argument(f"--{name}", action="store_true", help=words)
    parser.add_argument(
        "--layout",
        choices=["points", "mesh"],
        default="points",
        help="what the MPI ranks share out (default: points, each rank holding the whole mesh)",
    )
    parser.add_argument(
        "--output", type=Path, default=Path("output"), help="folder for files (default: output)"
    )
    flags = parser.parse_args()

    published = getattr(flags, "method", None) == "bprs"
    if flags.atol is None and flags.rtol is None:
        flags.atol = published_atol if published else atol
    flags.name = Path(parser.prog).stem + ("_bprs" if published else "")
    flags.mesh_comm = MPI.COMM_SELF if flags.layout == "points" else WORLD
    flags.degree = 1 if published else 3
    method = goasc.BPRS() if published else None
    flags.options = {"atol": flags.atol, "rtol": flags.rtol, "method": method, "comm": WORLD}
    try:  # before the run, so that a bad folder wastes no solves
        flags.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {flags.output}: {error.strerror}")
    return flags


def say(text):
    """Print from one rank."""
    if WORLD.rank == 0:
        print(text, flush=True)


def panels(*titles, columns=None, solid=()):
    """A figure and its titled axes. Those whose positions are in ``solid`` are 3D."""
    columns = columns or len(titles)
    rows = -(-len(titles) // columns)
    figure = plt.figure(figsize=(4.4 * columns, 3.6 * rows), layout="constrained")
    return figure, [
        figure.add_subplot(
            rows, columns, k + 1, title=title, projection="3d" if k in solid else None
        )
        for k, title in enumerate(titles)
    ]


def draw_field(result, statistic, field, ax):
    """The title takes the statistic's name from the function that draws it, so the two agree."""
    words = STATISTICS[statistic]
    if statistic is goasc.plot.mean and result.solution.mean().ufl_shape:
        words = "Norm of the mean"  # which is less than the mean of the norm
    ax.set_title(f"{words} {field}")
    return statistic(result, ax)


def overview(result, statistic, field, goal):
    """A figure of the mesh, a statistic of the field, and the goal's density and Sobol indices.

    ``field`` and ``goal`` only name the quantities.
    """
    titles = "Adapted mesh", "", "Distribution", "Sobol indices"
    solid = (0, 1) if result.mesh.topology.dim == 3 else ()
    figure, axes = panels(*titles, columns=2, solid=solid)
    goasc.plot.mesh(result, axes[0])
    draw_field(result, statistic, field, axes[1])
    goasc.plot.distribution(result, axes[2]).set_xlabel(goal)
    goasc.plot.sobol(result, axes[3]).set_xlabel("share of the variance")
    return figure


def save(figure, flags):
    """Write the picture from one rank, as PNG for the screen and PDF for print."""
    if WORLD.rank == 0:
        for ending in ("png", "pdf"):
            figure.savefig(flags.output / f"{flags.name}.{ending}", dpi=200, bbox_inches="tight")
    say(f"Wrote {flags.output / flags.name}.png and .pdf")


def compare(result, exact, goal, flags):
    """Print the distance from the known value, and draw the paper's two figures of a named goal."""
    say(f"Known value {exact}, distance {abs(result.value - exact):.2e}")
    figure, axes = panels("Convergence", "Adapted mesh")
    goasc.plot.convergence(result, axes[0], exact=exact).set_ylabel(f"error in the {goal}")
    goasc.plot.mesh(result, axes[1])
    save(figure, flags)
