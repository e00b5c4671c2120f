"""Pictures of a result.

Each function draws on the Matplotlib axes ``ax``, or on new ones, and returns them. It needs no
screen, and takes a loaded result too. A goal from a dict is labelled by its name, as plain text.

``mesh``, ``mean`` and ``standard_deviation`` are collective over the mesh's ranks, and copy the
whole mesh to each. The others need no communication. Every rank gets the whole picture, so save it
from one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..bases.parts import parts as parts_of
from ..bases.relatives import side_by_side
from ..stochastic.statistic import MEAN, PROBABILITY, STD, VARIANCE
from .flat_pieces import PIECES, gathered_cells, outlines, sampled_pieces, vertices_of, visible
from .result import Result, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "distribution", "mean", "mesh", "points", "sobol", "standard_deviation"]

BLUE, ORANGE, RED, GREY = "#0072b2", "#e69f00", "#d55e00", "#777777"  # safe for colour blindness
PALE = np.array([0.86, 0.91, 0.94])  # the colour of a solid's mesh
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # users' names are not markup
BESIDE = (1.04, 0, 0.045, 1)  # a colour bar as tall as the domain, whatever its shape
LIGHT = np.array([0.12, -0.6, 0.79])  # tells apart the three sides that the default view shows


def convergence(result: Result, ax: Axes | None = None, *, exact: float | None = None) -> Axes:
    """The estimated error against the dofs, and the true error if ``exact`` is given.

    The default method's picture has the mesh and parameter shares. That of ``BPRS`` has the
    uncorrected value's error and, in 2D, the paper's slope of -2/3.

    Example:
        >>> goasc.plot.convergence(result, exact=0.02436014).figure.savefig("convergence.png")
    """
    ax = _axes(ax)
    history = result.history
    dofs, value, error = np.array([(r.dofs, r.value, r.error) for r in history]).T
    parts = {key: np.array([r.parts[key] for r in history]) for key in history[-1].parts}
    published = "uncorrected" in parts
    curves = [("estimate", error, "o-", "black")]
    if "mesh" in parts:
        curves += [("mesh share", parts["mesh"], "s--", BLUE)]
        curves += [("parameter share", parts["parameter"], "^--", ORANGE)]
    if exact is not None:
        curves += [("corrected error" if published else "true error", value - exact, "D-", RED)]
        if published:
            curves += [("uncorrected error", parts["uncorrected"] - exact, "s-", BLUE)]
    noun = "expected goal" if result._statistic.kind == MEAN else result._statistic
    ax.set_xlabel("degrees of freedom (mesh × points)")
    ax.set_ylabel(f"error in {_name(result) or f'the {noun}'}", **PLAIN)
    drawn = False
    for label, y, style, colour in curves:
        # BPRS may skip an estimate, and a share may be exactly zero.
        if (shown := np.isfinite(y) & (y != 0)).any():
            ax.loglog(dofs[shown], abs(y[shown]), style, color=colour, label=label, ms=3, lw=1.2)
            drawn = True
    if not drawn:
        return _remark(ax, "no error to show")
    if published and result.mesh.topology.dim == 2 and (known := np.isfinite(error)).sum() > 1:
        height = 2 * np.max((error * dofs ** (2 / 3))[known])
        n = np.unique(dofs)
        ax.loglog(n, height * n ** (-2 / 3), ":", color=GREY, label="slope −2/3")
    ax.tick_params("x", which="minor", labelsize=7)  # short runs get labels here, which must fit
    ax.margins(y=0.12)  # room for the legend
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small")
    return ax


def mesh(result: Result, ax: Axes | None = None, *, cutaway: bool = False) -> Axes:
    """The last mesh: cell lengths in 1D, and the surface in 3D, where ``ax`` must be 3D axes.

    Above 30,000 cells, a 2D mesh is coloured by their size. With ``cutaway``, a solid loses the
    half of lower y. Use that where the boundary values are fixed, and the surface shows nothing.

    Example:
        >>> goasc.plot.mesh(result).figure.savefig("mesh.png")
    """
    ax = _axes(ax, _is_solid(result))
    (nodes, _) = gathered_cells(result)
    x = vertices_of(result, nodes)
    if result.mesh.geometry.dim == 1:
        ends = np.sort(x[np.argsort(x[:, :, 0].sum(axis=1)), :, 0])
        lengths = np.repeat(np.diff(ends), 2)
        # Without these limits, the axis would magnify a uniform mesh's round-off.
        ax.set(yscale="log", ylim=(lengths.min() / 4, lengths.max() * 4))
        ax.plot(ends.ravel(), lengths, ".-", color=BLUE, ms=4)
        ax.set(xlabel="$x$", ylabel="cell length")
    elif _is_solid(result):
        x = x[visible(result, x, cutaway)]
        _solid(ax, x, facecolors=_shaded(PALE, x), edgecolors="black", linewidths=0.25)
    else:
        from matplotlib.collections import PolyCollection

        cells = PolyCollection(
            list(outlines(result, nodes)[:, :, :2]), lw=min(16 / np.sqrt(len(x)), 0.5)
        )
        ax.add_collection(cells)
        if len(x) <= PIECES:
            cells.set(facecolor="none", edgecolor="black")
        else:  # the edges would merge into grey
            longest = np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2).max(axis=1)
            cells.set(array=longest, norm="log", linewidth=0, antialiased=False, rasterized=True)
            ax.figure.colorbar(cells, cax=ax.inset_axes(BESIDE), label="longest edge")
        _frame(ax, nodes)
    return ax


def mean(
    result: Result, ax: Axes | None = None, *, component: int | None = None, cutaway: bool = False
) -> Axes:
    """The mean field; of a vector, one ``component`` or the mean's norm. See ``mesh`` for 3D.

    In a mixed space the components of all parts are counted through. The default is the first part.

    Example:
        >>> goasc.plot.mean(result).figure.savefig("mean.png")
    """
    return _field(
        result, ax, result.solution._mean(_space(result)), component, cutaway, "mean", "viridis"
    )


def standard_deviation(
    result: Result, ax: Axes | None = None, *, component: int | None = None, cutaway: bool = False
) -> Axes:
    """As ``mean``. For a whole vector, this is the root of its components' summed variances.

    Example:
        >>> goasc.plot.standard_deviation(result).figure.savefig("deviation.png")
    """
    f = result.solution._variance(_space(result))
    np.sqrt(f.x.array, out=f.x.array)
    return _field(result, ax, f, component, cutaway, "standard deviation", "magma")


def points(result: Result, ax: Axes | None = None, *, columns: Sequence[int] | None = None) -> Axes:
    """The collocation points in one or two ``columns``; by default, the two with most nodes.

    Example:
        >>> goasc.plot.points(result).get_xlabel()
        'k'
    """
    y = result.points
    if columns is None:
        nodes = np.array([len(np.unique(column)) for column in y.T])
        columns = sorted(np.lexsort((result.surrogate.sobol().total_order, nodes))[-2:])
    elif len(columns) not in (1, 2) or not all(m in range(y.shape[1]) for m in columns):
        raise ValueError(f"columns must be one or two indices below {y.shape[1]}, not {columns}.")
    ax = _axes(ax)
    if not len(columns):
        return _remark(ax, "no random variables")
    seen = np.unique(y[:, list(columns)], axis=0)
    ax.scatter(seen[:, 0], seen[:, 1] if len(columns) == 2 else np.zeros(len(seen)), 16, BLUE)
    ax.set_xlabel(result.names[columns[0]], **PLAIN)
    if len(columns) == 2:
        ax.set_ylabel(result.names[columns[1]], **PLAIN)
    else:
        ax.set_yticks([])
    return ax


def distribution(
    result: Result, ax: Axes | None = None, *, samples: int = 100_000, rng: Any = 0
) -> Axes:
    """The goal's density, from samples of the surrogate. ``rng`` is a seed or a generator.

    The run's statistic is marked, with its error bar. For a probability the mark is the limit.
    The outer 0.05% of the samples on each side are left out.

    Example:
        >>> _ = goasc.plot.distribution(result).set_xlabel("mean temperature (K)")
    """
    if samples < 2:
        raise ValueError(f"samples must be at least 2, not {samples}.")
    ax = _axes(ax)
    values = result.surrogate.sample(samples, rng)
    ax.set_xlabel(_name(result) or "goal", **PLAIN)
    ax.set_ylabel("probability density")
    # A polynomial's far tails would squeeze all else into one bar.
    low, high = np.quantile(values, [5e-4, 1 - 5e-4])
    if high - low <= 1e-12 * abs(high):
        return _remark(ax, f"the goal does not vary:\n{result.surrogate.mean():.6g}")
    counts, edges = np.histogram(values, int(np.clip(np.sqrt(samples) / 4, 5, 80)), (low, high))
    ax.stairs(counts / (samples * np.diff(edges)), edges, fill=True, color=BLUE, alpha=0.6)
    _mark_statistic(ax, result)
    ax.margins(y=0.3)  # room for the legend
    ax.locator_params(axis="x", nbins=5)
    ax.legend(fontsize="small", loc="upper right", framealpha=1)
    return ax


def _mark_statistic(ax: Axes, result: Result) -> None:
    statistic = result._statistic
    value = result.value
    error = result.error
    label = f"{statistic} {with_error(value, error, statistic.kind).replace('+-', '±')}"
    if statistic.kind == MEAN:
        ax.axvline(value, color="black", lw=1.2, label=label)
    elif statistic.kind == PROBABILITY:
        ax.axvline(statistic.limit or 0, color=RED, label=f"limit {statistic.limit:.4g}\n{label}")
    elif statistic.kind in (VARIANCE, STD):
        mean = result.surrogate.mean()
        deviation = value ** (0.5 if statistic.kind == VARIANCE else 1)
        ax.axvline(mean, color="black", lw=1.2, label=f"mean {mean:.4g}")
        ax.axvspan(mean - deviation, mean + deviation, color=ORANGE, alpha=0.25, lw=0, label=label)
    else:
        ax.axvline(value, color=RED, lw=1.2, label=label)
        if np.isfinite(error):
            ax.axvspan(value - error, value + error, color=RED, alpha=0.25, lw=0)


def sobol(result: Result, ax: Axes | None = None, *, most: int = 10) -> Axes:
    """The Sobol indices of the ``most`` variables that matter most. Correlated ones are one.

    Example:
        >>> goasc.plot.sobol(result, most=5).figure.savefig("sobol.png")
    """
    if most < 1:
        raise ValueError(f"most must be at least 1, not {most}.")
    ax = _axes(ax)
    indices = result.surrogate.sobol()
    if not result.names:
        return _remark(ax, "no random variables")
    labels = dict(enumerate(result.names))
    for first, *others in indices.groups:
        names = [labels[first], *map(labels.pop, others)]
        shown = names if len(names) <= 3 else [names[0], "…", names[-1]]
        labels[first] = f"{', '.join(shown)}\n(correlated group of {len(names)})"
    chosen = sorted(labels, key=lambda m: -indices.total_order[m])[:most]
    rows = np.arange(len(chosen))
    ax.barh(rows - 0.2, indices.total_order[chosen], 0.4, color=BLUE, label="with interactions")
    ax.barh(rows + 0.2, indices.first_order[chosen], 0.4, color=ORANGE, label="alone")
    ax.set_yticks(rows, [labels[m] for m in chosen], **PLAIN)
    ax.set_xlabel(f"share of the variance of {_name(result) or 'the goal'}", **PLAIN)
    ax.set(xlim=(0, None), ylim=(len(rows), -0.6))
    if len(chosen) < len(labels):
        ax.set_ylabel(f"largest {len(chosen)} of {len(labels)}")
    ax.legend(fontsize="small", loc="lower right")
    return ax


def _name(result: Result) -> str | None:
    """The goal's name, if it was in a dict."""
    return result.history[-1].goal


def _axes(ax: Any, solid: bool = False) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                "Pictures need Matplotlib, which this package's `plot` extra brings: run "
                '`pip install ".[plot]"` in its folder, or `pip install matplotlib`.'
            ) from error
        figure = pyplot.figure(figsize=(5, 3.8), layout="constrained")
        return figure.add_subplot(projection="3d" if solid else None)
    if solid != (ax.name == "3d"):
        how = "with" if solid else "without"
        raise ValueError(f"This picture needs axes made {how} projection='3d'.")
    return ax


def _remark(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def _is_solid(result: Result) -> bool:
    """Whether the picture needs 3D axes, as curves and surfaces in space do too."""
    return bool(result.mesh.geometry.dim > min(result.mesh.topology.dim, 2))


def _space(result: Result) -> fem.FunctionSpace:
    """One in which all components share their nodes."""
    return result.solution._target(side_by_side(result.solution._element))


def _field(
    result: Result,
    ax: Any,
    f: fem.Function,
    component: int | None,
    cutaway: bool,
    label: str,
    colours: str,
) -> Axes:
    space = f.function_space
    if component is not None and component not in range(space.dofmap.bs):
        raise ValueError(f"component must be an index below {space.dofmap.bs}, not {component!r}.")
    ax = _axes(ax, _is_solid(result))
    x, values = sampled_pieces(result, f, cutaway)
    if component is None:
        values = values[:, :, parts_of(result.solution._element)[0].components]
    whole = component is None and values.shape[2] > 1
    values = np.linalg.norm(values, axis=2) if whole else values[:, :, component or 0]
    if space.value_shape:
        label += " (norm)" if whole else f" of component {component or 0}"
    if result.mesh.geometry.dim == 1:
        order = np.argsort(x[:, :, 0], axis=None)
        ax.plot(x[:, :, 0].ravel()[order], values.ravel()[order], color=BLUE)
        ax.set(xlabel="$x$", ylabel=label)
    elif _is_solid(result):
        from matplotlib.cm import ScalarMappable

        scale = ScalarMappable(cmap=colours)
        scale.set_array(values.mean(axis=1))
        ax.figure.colorbar(scale, ax=ax, label=label, shrink=0.7, pad=0.17)
        shaded = _shaded(scale.to_rgba(values.mean(axis=1))[:, :3], x)
        # Edges in the faces' colours close the hairlines between pieces.
        _solid(ax, x, facecolors=shaded, edgecolors=shaded, linewidths=0.4, rasterized=True)
    else:
        triangles = np.arange(values.size).reshape(-1, 3)
        flat = x.reshape(-1, 3).T[:2]
        image = ax.tripcolor(*flat, triangles, values.ravel(), shading="gouraud", cmap=colours)
        image.set_rasterized(True)
        _frame(ax, x)
        ax.figure.colorbar(image, cax=ax.inset_axes(BESIDE), label=label)
    return ax


def _frame(ax: Axes, x: Array) -> None:
    low = x.min(axis=(0, 1))
    high = x.max(axis=(0, 1))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="$x$", ylabel="$y$", aspect=1)
    ax.locator_params(nbins=4, steps=[1, 2, 2.5, 5, 10])


def _shaded(colours: Array, x: Array) -> Array:
    """The (faces, 3) colours of faces with these (faces, corners, 3) positions, under a light.

    Faces that turn from the light get darker. The others get whiter, so dark colours show it too.
    """
    lit = np.ones((len(x), 1))
    if x.shape[1] >= 3:
        normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
        lit[:, 0] = np.abs(normals @ LIGHT) / np.linalg.norm(normals, axis=1)
    dimmed = colours * (0.65 + 0.35 * lit)
    return np.asarray(dimmed + (1 - dimmed) * 0.35 * lit**2)


def _solid(ax: Any, x: Array, **style: Any) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    ax.add_collection(Poly3DCollection(x, **style))
    low = x.min(axis=(0, 1))
    high = x.max(axis=(0, 1))
    high = np.maximum(high, low + (high - low).max() / 20)  # a flat surface still needs a box
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    ax.set(xlabel="$x$", ylabel="$y$", zlabel="$z$")
    ax.set_box_aspect(high - low, zoom=0.95)
    for name, length in zip("xyz", high - low, strict=True):
        bins = max(round(4 * length / (high - low).max()), 2)
        # The lowest y and z would collide with the last label of the axis before.
        ax.locator_params(axis=name, nbins=bins, prune=None if name == "x" else "lower")
    ax.tick_params(pad=1, labelsize="small")
    ax.grid(False)
    for axis in ax.xaxis, ax.yaxis, ax.zaxis:
        axis.pane.set_visible(False)
