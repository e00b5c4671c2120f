"""Monotone sets of multi-indices.

An index lists its nonzero entries as sorted ``(variable, level)`` pairs, so that its cost does
not grow with the number of variables. Levels start at 0, and the root is ``()``.
"""

from collections.abc import Iterable, Iterator
from typing import Any

Index = tuple[tuple[int, int], ...]


def multi_index(levels: Iterable[int]) -> Index:
    """The index that has these levels, one per variable.

    Example:
        >>> sparse_grid.multi_index([0, 2, 1])  # each variable whose level is not 0, with that
        ((1, 2), (2, 1))
    """
    return tuple((m, int(level)) for m, level in enumerate(levels) if level)


def shifted(index: Index, variable: int, step: int) -> Index:
    """The index with one level changed by ``step``."""
    levels = dict(index)
    levels[variable] = levels.get(variable, 0) + step
    return tuple(sorted(pair for pair in levels.items() if pair[1]))


def parents(index: Index) -> Iterator[Index]:
    """The indices that are one level lower in one variable."""
    return (shifted(index, m, -1) for m, _ in index)


def closure(indices: Iterable[Index]) -> list[Index]:
    """The smallest monotone set that holds the indices and the root, parents first."""
    closed: set[Index] = {()}
    stack = list(indices)
    while stack:
        if (index := stack.pop()) not in closed:
            closed.add(index)
            stack.extend(parents(index))
    return ordered(closed)


def ordered(indices: Iterable[Index]) -> list[Index]:
    """The indices by total level, which puts parents first."""
    return sorted(indices, key=lambda index: (sum(level for _, level in index), index))


def margin(indices: Iterable[Index], variables: Iterable[int]) -> list[Index]:
    """The indices outside a monotone set that have a parent in it.

    Example:
        >>> indices = [sparse_grid.multi_index(levels) for levels in [(0, 0), (1, 0)]]
        >>> sorted(sparse_grid.margin(indices, range(2)))
        [((0, 1), (1, 1)), ((0, 2),), ((1, 1),)]
    """
    inside = set(indices)
    variables = list(variables)
    return ordered({shifted(index, m, 1) for index in inside for m in variables} - inside)


def reduced_margin(indices: Iterable[Index], variables: Iterable[int]) -> list[Index]:
    """The indices outside a monotone set that have all their parents in it.

    Example:
        >>> indices = [sparse_grid.multi_index(levels) for levels in [(0, 0), (1, 0)]]
        >>> sorted(sparse_grid.reduced_margin(indices, range(2)))
        [((0, 2),), ((1, 1),)]
    """
    inside = set(indices)
    variables = set(variables)
    steps: dict[Index, set[int]] = {index: set() for index in inside}
    for index in inside:
        for m, _ in index:
            steps[shifted(index, m, -1)].add(m)
    margin: set[Index] = set()
    for index in inside:
        # A step is admissible only if every parent has taken it already.
        shared = variables.intersection(*(steps[parent] for parent in parents(index)))
        margin.update(shifted(index, m, 1) for m in shared - steps[index])
    return ordered(margin)


def as_index(data: Any) -> Any:
    """An index, a point or a key from JSON data, in which tuples have become lists."""
    return tuple(map(as_index, data)) if isinstance(data, list | tuple) else data
