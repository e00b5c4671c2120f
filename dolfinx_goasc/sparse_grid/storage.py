"""The laws of a basis as plain arrays, and back."""

from collections.abc import Mapping, Sequence

import numpy as np

from .basis import Marginal
from .laws import Law
from .polynomials import Polynomials


def to_arrays(laws: Sequence[Law | Marginal]) -> dict[str, np.ndarray]:
    """The arrays that docs/file-format.md lists for the laws. Equal laws are stored once."""
    distinct = list(dict.fromkeys(laws))
    return {
        "supports": np.array([[law.low, law.high] for law in distinct]),
        "quantiles": np.array([law.table for law in distinct]),
        "recurrences": np.array([[law.polynomials.a, law.polynomials.b] for law in distinct]),
        "law_of": np.array([distinct.index(law) for law in laws], dtype=int),
    }


def from_arrays(arrays: Mapping[str, np.ndarray]) -> list[Marginal]:
    """The laws of a file of any version, one per variable."""
    tables = zip(arrays["supports"], arrays["quantiles"], arrays["recurrences"], strict=True)
    distinct = [Marginal(low, high, table, Polynomials(*ab)) for (low, high), table, ab in tables]
    return [distinct[k] for k in arrays["law_of"]]
