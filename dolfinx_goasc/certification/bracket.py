"""The pair of bounds that ``certify`` returns. Pickles name this module, so the class stays."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal


@dataclass(frozen=True, repr=False)
class Bracket:
    """Two numbers between which the expected goal lies. Every rank holds the same.

    Attributes:
        lower, upper: The bounds.
        parts: The shares of the half-width. ``"residuals"`` is the error of the mesh and the grid,
            and ``"data"`` is for what the fluxes cannot balance, with round-off. Both are proven.
            ``"quadrature"`` is the estimated error of evaluating the bound.

    Example:
        >>> bounds = goasc.certify(result)
        >>> round(sum(bounds.parts.values()) / (bounds.upper - bounds.lower), 6)
        0.5
    """

    lower: float
    upper: float
    parts: Mapping[str, float]

    def __repr__(self) -> str:
        half = (self.upper - self.lower) / 2
        if not half > 0:
            return f"{self.lower!r} <= E[Q] <= {self.upper!r}"
        # Two digits of the half-width are shown, and the ends are rounded outward.
        last = math.floor(math.log10(half)) - 1
        ends = math.floor(self.lower / 10.0**last), math.ceil(self.upper / 10.0**last)
        lower, upper = (
            f"{end * 10.0**last:.{max(-last, 0)}f}"
            if -12 <= last <= 3
            else f"{Decimal(end).scaleb(last):e}"
            for end in ends
        )
        share = self.parts["quadrature"] / half
        return (
            f"{lower} <= E[Q] <= {upper} "
            f"(half-width {half:.2g}, of which {share:.0%} is estimated quadrature error)"
        )
