"""The laws of a basis as plain arrays, and back."""

from collections.abc import Mapping, Sequence

import numpy as np

from .basis import Marginal, draw
from .laws import HERMITE, SCORES, Law
from .piecewise import Local, Map, Piecewise
from .polynomials import Polynomials


def to_arrays(laws: Sequence[Law | Marginal | Piecewise]) -> dict[str, np.ndarray]:
    """The arrays that docs/file-format.md lists for the laws. Equal laws are stored once."""
    distinct = list(dict.fromkeys(laws))
    plain = [
        Marginal(law.low, law.high, draw(law, SCORES), HERMITE)
        if isinstance(law, Piecewise)
        else law
        for law in distinct
    ]
    arrays = {
        "supports": np.array([[law.low, law.high] for law in plain]),
        "quantiles": np.array([law.table for law in plain]),
        "recurrences": np.array([[law.polynomials.a, law.polynomials.b] for law in plain]),
        "law_of": np.array([distinct.index(law) for law in laws], dtype=int),
    }
    for k, law in enumerate(distinct):
        if isinstance(law, Piecewise):
            rows = [
                [p.edge, p.mass, p.first, p.last, p.shift, p.scale, p.map.origin, p.map.power]
                for p in law.pieces
            ]
            arrays |= {
                f"pieces_{k}": np.array(rows),
                f"piece_recurrences_{k}": np.array(
                    [[p.polynomials.a, p.polynomials.b] for p in law.pieces]
                ),
                f"piece_numbering_{k}": law.numbering,
                f"piece_quantiles_{k}": law.quantiles,
            }
    return arrays


def from_arrays(arrays: Mapping[str, np.ndarray]) -> list[Marginal | Piecewise]:
    """The laws of a file of any version, one per variable."""
    distinct: list[Marginal | Piecewise] = []
    tables = zip(arrays["supports"], arrays["quantiles"], arrays["recurrences"], strict=True)
    for k, ((low, high), table, recurrence) in enumerate(tables):
        if f"pieces_{k}" not in arrays:
            distinct.append(Marginal(low, high, table, Polynomials(*recurrence)))
            continue
        rows = zip(arrays[f"pieces_{k}"], arrays[f"piece_recurrences_{k}"], strict=True)
        pieces = [
            Local(edge, mass, first, last, shift, scale, Map(origin, power), Polynomials(*ab))
            for (edge, mass, first, last, shift, scale, origin, power), ab in rows
        ]
        quantiles = arrays[f"piece_quantiles_{k}"]
        numbering = arrays[f"piece_numbering_{k}"]
        distinct.append(Piecewise(low, high, quantiles, pieces, numbering))
    return [distinct[k] for k in arrays["law_of"]]
