"""Seeded resonances and narrow windows, with a variable that matters only there.

    python resonances.py [FIRST_SEED COUNT] [KIND ...]

All are on the unit interval. A damped string has its truth from a modal series. A window is a
function of readings whose laws are known, and has its truth from integrals in one variable.
Seven runs in ten ask for a mean, and the others for a variance or a standard deviation. One in
three has an absolute tolerance, which may be far above the answer.
"""

import sys
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from cases import side, symbols
from dolfinx import mesh
from report import COMM, table, timed
from scipy import interpolate, special, stats
from ufl import dx, grad, inner

import dolfinx_goasc as goasc

FIRST_SEED, COUNT = 5000, 120  # the rules were developed on seeds below 5000
SECONDS = 30  # for one run
NEEDED = 0.95  # of the runs must converge
PRECISION = 1e-5  # of the truths, relative
MODES = np.arange(1, 61)
REACH = 9.0  # the normal score up to which the truths integrate


def normal_rule(step):
    """The trapezoidal rule for a standard normal variable. It converges geometrically."""
    scores = np.arange(-REACH, REACH, step)
    return scores, step * stats.norm.pdf(scores)


def gauss_hermite(count):
    scores, weights = special.roots_hermitenorm(count)
    return scores, weights / weights.sum()


def quantiles(law, scores):
    return np.where(scores < 0, law.ppf(special.ndtr(scores)), law.isf(special.ndtr(-scores)))


def lognormal_moment(deviation, power):
    return np.exp((deviation * power) ** 2 / 2)


@dataclass
class String:
    """-u'' - k² (1 + i η) u = A (1 + x) with fixed ends, where k is a frequency over a speed.

    The speed has the law ``speed``. If ``shares`` has two entries, it is lognormal and is a
    product of two variables, with these shares of its logarithm's variance.
    """

    frequency: float
    speed: object
    shares: tuple
    damping: float
    damping_spread: float
    load_spread: float
    measure: str  # "energy" is ∫|u|², and "power" is η times that
    width: float  # of a resonance, in normal scores of the speed

    @property
    def laws(self):
        speeds = [self.speed]
        if len(self.shares) > 1:
            speeds = [stats.lognorm(self.speed.args[0] * share**0.5) for share in self.shares]
        damping = stats.lognorm(self.damping_spread, scale=self.damping)
        load = [stats.lognorm(self.load_spread)] if self.load_spread else []
        return [damping, *speeds, *load]

    def response(self, speed, damping):
        """The goal under a unit load."""
        forces = 2 * ((1 - 2 * (-1.0) ** MODES) / (np.pi * MODES)) ** 2
        k2 = (self.frequency / speed[:, None]) ** 2
        gaps = ((np.pi * MODES) ** 2 - k2) ** 2 + (np.reshape(damping, (-1, 1)) * k2) ** 2
        return (forces / gaps).sum(axis=1) * (damping if self.measure == "power" else 1)

    def moments(self):
        scores, weights = normal_rule(min(self.width / 12, 0.05))
        speeds, sums = quantiles(self.speed, scores), np.zeros(2)
        for score, weight in zip(*gauss_hermite(7), strict=True):
            values = self.response(speeds, self.damping * np.exp(self.damping_spread * score))
            sums += weight * np.array([weights @ values, weights @ values**2])
        return sums * lognormal_moment(self.load_spread, np.array([2, 4]))

    def posed(self, comm):
        msh = mesh.create_unit_interval(comm, 16)
        u, v, x = symbols(msh, 3, (2,))
        damping, *others = (goasc.RandomVariable(msh, law) for law in self.laws)
        load = others.pop() if self.load_spread else 1.0
        k2 = (self.frequency / np.prod(others)) ** 2
        inertia = inner(u, v) + damping * (u[0] * v[1] - u[1] * v[0])
        a = (inner(grad(u), grad(v)) - k2 * inertia) * dx
        problem = goasc.Problem(a, load * (1 + x[0]) * v[0] * dx, [goasc.Dirichlet((0.0, 0.0))])
        factor = damping if self.measure == "power" else 1.0
        return problem, goasc.integral(factor * inner(problem.u, problem.u) * dx)


def string(rng, scores, deviations=(0.01, 0.04), widths=(0.03, 0.3), shares=(1.0,), modes=(1, 4)):
    """A string with a resonance at a normal score of its speed within this range."""
    deviation = np.exp(rng.uniform(*np.log(deviations)))
    width = np.exp(rng.uniform(*np.log(widths)))
    laws = [stats.lognorm(deviation)]
    if len(shares) == 1 and deviation < 0.05:
        laws.append(stats.norm(1, deviation))
    if len(shares) == 1 and scores[1] < 3:
        laws.append(stats.uniform(1 - 3**0.5 * deviation, 2 * 3**0.5 * deviation))
    speed = laws[rng.integers(len(laws))]
    resonant = quantiles(speed, rng.choice([-1, 1]) * rng.uniform(*scores))
    return String(
        frequency=float(np.pi * rng.integers(*modes) * resonant),
        speed=speed,
        shares=shares,
        damping=float(2 * deviation * width),
        damping_spread=rng.uniform(0.1, 0.5),
        load_spread=float(rng.choice([0, 0, 0.1, 0.3])),
        measure=str(rng.choice(["energy", "energy", "power"])),
        width=width,
    )


def oblique(rng):
    share = rng.uniform(0.2, 0.8)
    return string(rng, (0, 4), widths=(0.1, 0.4), shares=(share, 1 - share))


@dataclass
class Window:
    """background + H w(|J - c|² / W²), for independent readings J, a height H and a width W.

    The readings come from normal scores z = ``mixing`` y, as z itself or as exp(bend z) / bend.
    The window w(s) is exp(-s / 2), or with a ``power`` the Lorentzian (1 + s)^-power. Its ``place``
    is the goal's outer function, the goal's integrand, or the load.
    """

    mixing: np.ndarray
    bend: float
    centres: np.ndarray
    width: float
    width_spread: float
    height_spread: float
    power: int
    background: float
    place: str

    @property
    def laws(self):
        """The mixed variables, and then one for the width or the height."""
        spread = self.width_spread or self.height_spread
        return [stats.norm()] * self.mixing.shape[1] + [stats.lognorm(spread)]

    def reading(self, z, exp=np.exp):
        return exp(self.bend * z) / self.bend if self.bend else z

    def value(self, readings, last, exp=np.exp):
        """The goal from the readings and the last variable."""
        centres = self.reading(self.centres).tolist()
        misfit = sum((reading - c) ** 2 for reading, c in zip(readings, centres, strict=True))
        misfit = misfit / (self.width * (last if self.width_spread else 1)) ** 2
        window = (1 + misfit) ** -self.power if self.power else exp(-misfit / 2)
        return self.background + (last if self.height_spread else 1) * window

    def moments(self):
        """A Lorentzian is a mean of Gaussians, whose rate has a gamma law."""
        scores, weights = normal_rule(self.width / 60)
        squares = (self.reading(scores) - self.reading(self.centres)[:, None]) ** 2
        logs = np.linspace(-26, 5.5, 90) - 2 * np.log(self.width)
        means = [np.log(np.exp(-rate * squares) @ weights).sum() for rate in np.exp(logs)]
        spline = interpolate.CubicSpline(logs, means)
        sums = np.zeros(2)
        for k in (1, 2):
            rates, masses = np.array([k / 2]), np.ones(1)
            if self.power:
                rates = np.exp(np.arange(-24, 3.8, 0.2))
                masses = 0.2 * rates * stats.gamma.pdf(rates, k * self.power)
            for score, weight in zip(*gauss_hermite(9), strict=True):
                width = self.width * np.exp(self.width_spread * score)
                inside = np.clip(np.log(rates / width**2), logs[0], logs[-1])
                sums[k - 1] += weight * masses @ np.exp(spline(inside))
        first, second = sums * lognormal_moment(self.height_spread, np.array([1, 2]))
        return self.background + first, self.background * (self.background + 2 * first) + second

    def posed(self, comm):
        """Each reading is the value at which a rod is held, or the mean of a loaded one."""
        msh = mesh.create_unit_interval(comm, 4)
        y = goasc.RandomVariable(msh, stats.norm(), size=self.mixing.shape[1] + 1)
        last = ufl.exp((self.width_spread or self.height_spread) * y[self.mixing.shape[1]])
        scores = [sum(entry * y[m] for m, entry in enumerate(row)) for row in self.mixing.tolist()]
        readings = [self.reading(score, ufl.exp) for score in scores]
        if self.place == "load":
            readings = [self.value(readings, last, ufl.exp)]
        count = len(readings)
        u, v, _ = symbols(msh, 2, (count,))
        a, data = inner(grad(u), grad(v)) * dx, ufl.as_vector(readings)
        if self.place == "integrand":
            problem = goasc.Problem(a + inner(u, v) * dx, inner(data, v) * dx)
            values = [problem.u[i] for i in range(count)]
            return problem, goasc.integral(self.value(values, last, ufl.exp) * dx)
        held = goasc.Dirichlet((0.0,) * count, side(msh, 0, 0))
        problem = goasc.Problem(a, 3 * inner(data, v) * dx, [held])
        means = [goasc.integral(problem.u[i] * dx) for i in range(count)]
        return problem, means[0] if self.place == "load" else self.value(means, last, ufl.exp)


def window(rng, place, powers, most, widths):
    """A window of up to ``most`` readings, whose centre lies up to three deviations out."""
    count = int(rng.integers(1, most + 1))
    mixing = np.eye(count)
    if rng.random() < 0.5:
        variables = count + int(rng.choice([1, 3, 8]))
        mixing = np.linalg.qr(rng.standard_normal((variables, count)))[0].T
    direction, spread = rng.standard_normal(count), rng.uniform(0.1, 0.4)
    by_width, width = rng.random() < 0.5, np.exp(rng.uniform(*np.log(widths)))
    return Window(
        mixing=mixing,
        bend=float(rng.choice([0, 0.2, 0.4])),
        centres=rng.uniform(0, 3) * direction / np.linalg.norm(direction),
        width=float(width),
        width_spread=spread if by_width else 0.0,
        height_spread=0.0 if by_width else spread,
        power=int(rng.choice(powers)),
        background=float(rng.choice([0, 0, 0, width**count])),
        place=place,
    )


KINDS = {
    "at": lambda rng: string(rng, (0, 0.3)),
    "near": lambda rng: string(rng, (0.5, 2.5)),
    "tail": lambda rng: string(rng, (2.5, 5)),
    "several": lambda rng: string(rng, (0, 2), (0.08, 0.15), (0.05, 0.2), modes=(3, 6)),
    "oblique": oblique,
    "gaussian": lambda rng: window(rng, "outer", [0], 4, (0.03, 0.4)),
    "lorentzian": lambda rng: window(rng, "outer", [1, 2, 3], 4, (0.03, 0.4)),
    "integrand": lambda rng: window(rng, "integrand", [0, 0, 2], 2, (0.1, 0.4)),
    "load": lambda rng: window(rng, "load", [0, 0, 2], 2, (0.1, 0.4)),
}


def drawn(seed):
    """The kind, the case, the statistic's name, its true value, and the tolerances of a seed."""
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    case = KINDS[kind](rng)
    first, second = case.moments()
    name = str(rng.choice(["mean", "variance", "std"], p=[0.7, 0.15, 0.15]))
    exact = {"mean": first, "variance": second - first**2, "std": (second - first**2) ** 0.5}[name]
    # Sampling is the only rule for a ridge, or for a window that the goal's formula does not show.
    digits = 1.5 if kind in ("oblique", "integrand", "load") or name != "mean" else 2.5
    tolerances = {"rtol": 10 ** -rng.uniform(1, digits)}
    if rng.random() < 1 / 3:
        tolerances["atol"] = exact * 10 ** rng.uniform(-1.3, 1)
    return kind, case, name, float(exact), tolerances


def run(seed):
    """The kind, whether the run converged, and the ratio of its bar to its true error."""
    kind, case, name, exact, tolerances = drawn(seed)
    problem, goal = case.posed(COMM)
    asked = goal if name == "mean" else getattr(goasc, name)(goal)
    result, seconds = timed(problem, asked, max_seconds=SECONDS, **tolerances)
    ratio = result.error / max(abs(result.value - exact) - PRECISION * exact, 1e-300)
    state = result.history[-1].rule if result.converged else result.reason
    text = f"{seed} {kind}, {name}{', atol' if 'atol' in tolerances else ''}"
    print(f"{text}: ratio {ratio:.3g}, {seconds:.1f} s, {state}", file=sys.stderr, flush=True)
    return kind, result.converged, ratio


def main(*arguments):
    """Return 1 if a converged run is not covered, or if too few converge."""
    first, count = [int(word) for word in arguments if word.isdigit()] or (FIRST_SEED, COUNT)
    kinds = [word for word in arguments if not word.isdigit()] or list(KINDS)
    seeds = [s for s in range(first, first + count) if list(KINDS)[s % len(KINDS)] in kinds]
    world, rows = MPI.COMM_WORLD, []
    scores = world.allreduce([run(seed) for seed in seeds[world.rank :: world.size]])
    for kind in dict.fromkeys(score[0] for score in scores):
        done, ratios = np.array([score[1:] for score in scores if score[0] == kind]).T
        good, rest = ratios[done == 1], ratios[done == 0]
        rows.append([kind, len(done), len(good), int(sum(good >= 1)), good.min(initial=np.inf)])
        rows[-1] += [np.median(good), f"{sum(rest >= 1)} of {len(rest)}"]
    head = "runs, converged, of these covered, least ratio, median ratio, others covered"
    table(f"resonances, {head}", rows)
    missed = any(converged and ratio < 1 for _, converged, ratio in scores)
    return int(missed or np.mean([converged for _, converged, _ in scores]) < NEEDED)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
