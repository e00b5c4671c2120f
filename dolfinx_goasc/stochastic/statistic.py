"""Which number is asked of a goal's law."""

from dataclasses import dataclass

MEAN, VARIANCE, STD = "mean", "variance", "standard deviation"
PROBABILITY, QUANTILE, TAIL_MEAN = "probability", "quantile", "tail mean"


@dataclass(frozen=True)
class Statistic:
    """A statistic of a scalar quantity.

    Attributes:
        kind: Its name.
        p: The probability of a quantile or a tail mean.
        limit: For a probability, the value of the quantity at which the event begins.
    """

    kind: str = MEAN
    p: float | None = None
    limit: float | None = None

    def __str__(self) -> str:
        """Its name, with its probability."""
        return self.kind if self.p is None else f"{self.p:.15g} {self.kind}"

    def confined(self, value: float, error: float) -> tuple[float, float]:
        """The middle and half-width of the interval's possible part, if it has another."""
        if self.kind not in (VARIANCE, STD, PROBABILITY):
            return value, error
        most = 1.0 if self.kind == PROBABILITY else float("inf")
        value = min(max(value, 0.0), most)
        low = max(value - error, 0.0)
        high = min(value + error, most)
        if (value - error >= 0 and value + error <= most) or high == float("inf"):
            return value, error
        middle = (low + high) / 2
        return middle, min(middle, most - middle)
