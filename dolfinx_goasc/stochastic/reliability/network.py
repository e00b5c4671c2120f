"""A small neural network from scattered values, by Levenberg and Marquardt's method.

Its units are rounded hinges, whose places, directions and sharpness are all fitted. So it follows
kinks and jumps in any direction, as no polynomial does, and it goes on linearly past its points.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ...arrays import Array

# The units in the two layers, and the steps of a fit. With these, a fit takes about 0.1 s, and
# follows the kinked benchmarks' systems of up to four members in ten variables.
FIRST, SECOND, STEPS = 12, 6, 50
EARLY = 400  # points on which the first half of the steps is taken, to save time
PRIOR = 1.2  # the deviation of a coefficient: hinges about as sharp as the inputs' spread
CLOSE = 3e-3  # a misfit that moves a probability of 1e-6 by about 1%, and so will do
KNEE = 3.0  # median misfits, beyond which one counts linearly, lest a jump spoil the rest


@dataclass(frozen=True, eq=False)
class Network:
    """Two layers of hinges, and a linear output. Each sees the inputs and all earlier layers.

    Attributes:
        layers: For each, its (units, inputs + earlier units) coefficients.
    """

    layers: list[Array]

    @classmethod
    def random(cls, inputs: int, rng: np.random.Generator) -> "Network":
        """A start whose hinges pass among inputs of about size 1, and whose output is 0."""
        first = rng.normal(size=(FIRST, inputs)) / np.sqrt(inputs)
        second = rng.normal(size=(SECOND, inputs + FIRST)) / np.sqrt(inputs + FIRST)
        return cls([first, second, np.zeros((1, inputs + FIRST + SECOND))])

    @property
    def coefficients(self) -> Array:
        """All of them, in one vector."""
        return np.concatenate([layer.ravel() for layer in self.layers])

    def __call__(self, inputs: Array) -> Array:
        """The n values, from (inputs, n) inputs whose first row is 1."""
        return np.asarray(self.layers[-1][0] @ self._signals(inputs)[0], dtype=float)

    def moved(self, step: Array) -> "Network":
        """The one whose coefficients are larger by ``step``."""
        parts = np.split(step, np.cumsum([layer.size for layer in self.layers[:-1]]))
        pairs = zip(self.layers, parts, strict=True)
        return Network([layer + part.reshape(layer.shape) for layer, part in pairs])

    def jacobian(self, inputs: Array, weights: Array) -> Array:
        """The (coefficients, n) derivatives of the weighted values, by the chain rule."""
        signals, slopes = self._signals(inputs)
        weights = weights.astype(inputs.dtype)
        by_signal = np.outer(self.layers[-1].astype(inputs.dtype), weights)
        blocks = [signals * weights]
        for layer, slope in zip(self.layers[-2::-1], slopes[::-1], strict=True):
            seen = layer.shape[1]
            by_unit = by_signal[seen:] * slope
            blocks.append((by_unit[:, None] * signals[:seen]).reshape(layer.size, -1))
            by_signal = by_signal[:seen] + layer.T.astype(inputs.dtype) @ by_unit
        return np.vstack(blocks[::-1])

    def _signals(self, inputs: Array) -> tuple[Array, list[Array]]:
        """The inputs and all units' values, and each layer's slopes of its hinges."""
        signals = inputs
        slopes = []
        for layer in self.layers[:-1]:
            sums = layer.astype(inputs.dtype) @ signals
            roots = np.sqrt(sums * sums + 1)
            hinges = (sums + roots) / 2
            slopes.append(hinges / roots)
            signals = np.vstack([signals, hinges])
        return signals, slopes


def trained(network: Network, inputs: Array, values: Array, weights: Array) -> Network:
    """The network that fits n values of about size 1, whose misfits count with these weights.

    The points should be in random order.
    """
    weights = weights / np.sqrt(np.mean(weights**2))
    if len(values) <= EARLY:
        return _descended(network, inputs, values, weights, STEPS)
    network = _descended(network, inputs[:, :EARLY], values[:EARLY], weights[:EARLY], STEPS // 2)
    return _descended(network, inputs, values, weights, STEPS // 2)


def _descended(
    network: Network, inputs: Array, values: Array, weights: Array, steps: int
) -> Network:
    """Damped Gauss-Newton steps on a smoothed Huber loss, by reweighting.

    The penalty on the coefficients is that of a normal prior, with the present misfit as the noise.
    So the hinges sharpen only as far as the points demand.
    """
    misfits = values - network(inputs)
    damping = 1.0
    for _ in range(steps):
        knee = KNEE * (np.median(np.abs(weights * misfits)) + CLOSE)
        scales = weights / np.sqrt(np.hypot(1, weights * misfits / knee))
        residual = scales * misfits
        if (noise := np.mean(residual**2)) < CLOSE**2:
            break
        penalty = noise / PRIOR**2
        coefficients = network.coefficients
        cost = residual @ residual + penalty * coefficients @ coefficients
        jacobian = network.jacobian(inputs, scales)
        normal = (jacobian @ jacobian.T).astype(float)
        descent = jacobian @ residual.astype(inputs.dtype) - penalty * coefficients
        while damping < 1e8:
            matrix = normal + (penalty + damping) * np.eye(len(normal))
            _, step, failed = lapack.dposv(matrix.T, descent, overwrite_a=True)
            trial = network if failed else network.moved(step)
            trial_misfits = values - trial(inputs)
            trial_cost = np.sum((scales * trial_misfits) ** 2)
            if not failed and trial_cost + penalty * np.sum(trial.coefficients**2) < cost:
                network = trial
                misfits = trial_misfits
                damping = max(damping / 3, 1e-6)
                break
            damping *= 4
        else:
            break
    return network
