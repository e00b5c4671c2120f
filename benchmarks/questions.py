"""Seeded questions on the laws of two random amplitudes, answered with NumPy and SciPy alone.

The two observed values are A / k and B / k. A and B are independent and have known distribution
functions, and the stiffness k couples them. Given k, every probability is a closed form in those
two functions. A rule over k does the rest, and quantiles and moments follow from probabilities.

In a function of ``m``, that module supplies the mathematics, under UFL's names.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import integrate, special, stats
from scipy.optimize import elementwise

STATISTICS = "probability", "quantile", "probability", "tail_mean", "variance", "probability", "std"
SHAPES = "plain", "plain", "plain", "square", "sine", "max", "min", "steep"
EVENTS = "or", "and", "not", "two-sided", "resistance"
# The trapezoidal rule in a normal score. It is fine, because bounded laws give it kinks.
SCORES = np.linspace(-8, 8, 4097)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()
FINEST = 2e-6  # the least relative error that a question may ask of the mesh


@dataclass
class Amplitude:
    """A function of random variables, of about size one."""

    name: str
    laws: list
    value: Callable  # of m and the variables
    cdf: Callable
    correlation: np.ndarray | None = None


@dataclass
class Question:
    statistic: str
    argument: tuple
    kind: str
    amplitudes: list  # A, and B if the subject uses it
    scale: float  # multiplies B
    stiffness: object  # the law of k, or None for 1
    subject: Callable  # a goal or a condition, as a function of m, A, B and k
    exact: float
    rtol: float
    accuracy: float  # roughly the relative error that the mesh may leave in A and B
    text: str


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def at_scores(law):
    return np.where(SCORES < 0, law.ppf(special.ndtr(SCORES)), law.isf(special.ndtr(-SCORES)))


def positive_law(rng, cov):
    return [
        stats.lognorm(cov),
        stats.gamma(cov**-2, scale=cov**2),
        stats.weibull_min(1.2 / cov),
        stats.beta(*rng.uniform(2, 5, 2), np.exp(-2.5 * cov), 2 * np.sinh(2.5 * cov)),
        stats.uniform(1 - 1.5 * cov, 3 * cov),
        stats.loguniform(np.exp(-1.7 * cov), np.exp(1.7 * cov)),
    ][rng.integers(6)]


def dot(weights, values):
    return sum(w * y for w, y in zip(weights.tolist(), values, strict=True))


def single(rng, cov, most):
    rare, kind = log_uniform(rng, 1e-3, 0.2), rng.integers(5)
    parts = [stats.Normal(mu=1 + shift * cov, sigma=cov / 2) for shift in (0, rng.uniform(1.5, 4))]
    law = [stats.Mixture(parts, weights=[1 - rare, rare]), stats.gumbel_r(1, 0.7 * cov)]
    law = law[kind] if kind < 2 else positive_law(rng, cov)
    return Amplitude(law.dist.name if kind else "mixture", [law], lambda m, y: y[0], law.cdf)


def copula(rng, cov, most):
    """The product of two correlated variables. Given the second, the first's score is normal."""
    laws, rho = [positive_law(rng, 0.7 * cov) for _ in range(2)], rng.uniform(-0.5, 0.8)
    second = at_scores(laws[1])

    def cdf(t):
        score = special.ndtri(laws[0].cdf(t[..., None] / second))
        return special.ndtr((score - rho * SCORES) / np.sqrt(1 - rho**2)) @ WEIGHTS

    return Amplitude("copula", laws, lambda m, y: y[0] * y[1], cdf, np.array([[1, rho], [rho, 1]]))


def product(rng, cov, most):
    """Powers of lognormal variables, which may be correlated like a chain."""
    i = np.arange(round(log_uniform(rng, 2, most)))
    rho = rng.uniform(0.3, 0.8) * (rng.random() < 0.4)
    correlation = rho ** abs(i[:, None] - i)
    powers = rng.choice([-1, 1], len(i)) * (1.0 + rng.permutation(i)) ** -rng.uniform(0, 1.5)
    powers *= cov / 0.3 / np.sqrt(powers @ correlation @ powers)

    def value(m, y):
        return m.exp(dot(powers, map(m.ln, y)))

    laws, cdf = [stats.lognorm(0.3)] * len(i), stats.lognorm(cov).cdf
    return Amplitude("product", laws, value, cdf, correlation if rho else None)


def gammas(rng, cov, most):
    """Gamma variables of one scale add their shapes."""
    shapes = rng.uniform(1, 6, round(log_uniform(rng, 2, most)))
    step = cov / np.sqrt(shapes.sum())
    base = max(1 - step * shapes.sum(), 0.1)
    total = stats.gamma(shapes.sum(), base, step)
    laws = [stats.gamma(shape) for shape in shapes]
    return Amplitude("gammas", laws, lambda m, y: base + step * sum(y), total.cdf)


def squares(rng, cov, most):
    """A chi-squared law: every direction leads to its upper tail."""
    n = round(log_uniform(rng, 2, most))
    step = cov / np.sqrt(2 * n)
    base = max(1 - step * n, 0.1)
    laws, cdf = [stats.norm()] * n, stats.chi2(n, base, step).cdf
    return Amplitude("squares", laws, lambda m, y: base + step * sum(z * z for z in y), cdf)


def random_stiffness(rng, cov, continuous):
    """A law, with nodes and weights."""
    if continuous:
        # A wider Weibull law would leave 1 / k without the moments that a square needs.
        law = positive_law(rng, min(cov, 0.15) * rng.uniform(0.5, 1))
        return law, at_scores(law), WEIGHTS
    if rng.random() < 0.8:
        return None, np.ones(1), np.ones(1)
    nodes = np.exp(min(cov, 0.2) * np.array([-rng.uniform(1, 3), 0, rng.uniform(0.5, 2)]))
    rare = log_uniform(rng, 2e-3, 0.2)
    weights = np.array([rare, 0.7 - rare, 0.3])
    return stats.rv_discrete(values=(nodes, weights)), nodes, weights


def quantiles(cdf, p):
    def gap(x, p):  # nearly linear for most laws, so few steps find the root
        return special.ndtri(np.clip(cdf(np.sinh(x)), 1e-15, 1 - 1e-15)) - special.ndtri(p)

    root = elementwise.find_root(gap, (-3.0, 20.0), args=(p,), tolerances={"xrtol": 1e-11})
    assert root.success.all()
    return np.sinh(root.x)


def partial_moments(cdf, start, sign):
    """The means of |goal - start| and of its square, counted on one side of ``start``."""
    marks = sign * (quantiles(cdf, special.ndtr(sign * np.array([1, 2.5, 4, 5.5, 7.2]))) - start)
    *marks, end = np.unique(marks[marks > 0])[:, None]

    def densities(d):
        beyond = (sign > 0) - sign * cdf(start + sign * d)
        return np.hstack([beyond, 2 * d * beyond])

    # Each node of k can leave a slight kink, and resolving them all would gain nothing.
    options = {"rtol": 1e-7, "max_subdivisions": 12, "points": marks}
    return integrate.cubature(densities, [0], end, **options).estimate


def statistic_of(cdf, name, p):
    start = float(quantiles(cdf, p))
    if name == "quantile":
        return start
    above = partial_moments(cdf, start, 1)
    if name == "tail_mean":
        return float(start + above[0] / (1 - p))
    below = partial_moments(cdf, start, -1)
    variance = float(above[1] + below[1] - (above[0] - below[0]) ** 2)
    return variance if name == "variance" else variance**0.5


def random_goal(rng, kind, cov):
    """A function of m and the two values, and its distribution function from theirs, F and G."""
    centre, rate = 1 + cov * rng.uniform(-1, 1), rng.uniform(0.4, 1.2) / cov

    def square(F, G, t):
        reach = np.sqrt(np.maximum(t - 1, 0)) / rate
        return F(centre + reach) - F(centre - reach)

    def sine(F, G, t):
        angle, turns = np.arcsin(np.clip(t - 2, -1, 1)), 2 * np.pi * np.arange(-4, 10)
        ends = [(centre + (n - np.pi - angle) / rate, centre + (n + angle) / rate) for n in turns]
        return sum(F(high) - F(low) for low, high in ends)

    return {
        "square": (lambda m, a, b: 1 + (rate * (a - centre)) ** 2, square),
        "sine": (lambda m, a, b: 2 + m.sin(rate * (a - centre)), sine),
        "max": (lambda m, a, b: m.max_value(a, b), lambda F, G, t: F(t) * G(t)),
        "steep": (lambda m, a, b: m.max_value(a, b), lambda F, G, t: F(t) * G(t)),
        "min": (lambda m, a, b: m.min_value(a, b), lambda F, G, t: 1 - (1 - F(t)) * (1 - G(t))),
    }.get(kind, (lambda m, a, b: a, lambda F, G, t: F(t)))


def random_event(rng, kind, p, first, second):
    """A condition with a probability of about p, and that probability from F and G.

    ``first`` and ``second`` give the quantiles of the two values.
    """
    share, power = rng.permutation([log_uniform(rng, 3e-3, 1), 1]), rng.uniform(0.3, 0.7)
    one, other = (p**power, p ** (1 - power)) if kind == "and" else p * share / share.sum()
    s = first(1 - one)
    t = first(other) if kind == "two-sided" else second(1 - other if kind == "not" else other)
    return {
        "or": (lambda m, a, b: m.Or(a > s, b < t), lambda F, G: 1 - F(s) * (1 - G(t))),
        "and": (lambda m, a, b: m.And(a > s, b <= t), lambda F, G: (1 - F(s)) * G(t)),
        "not": (lambda m, a, b: m.Not(m.And(a <= s, b < t)), lambda F, G: 1 - F(s) * G(t)),
        "two-sided": (lambda m, a, b: m.Or(a < t, a >= s), lambda F, G: F(t) + 1 - F(s)),
    }[kind]


def attempt(rng, name, kind):
    """A question, or None if it is ill-posed or too dear."""
    folded = kind in ("square", "sine")
    paired = kind in ("max", "min", "steep", "or", "and", "not")
    cov = log_uniform(rng, 0.01, 0.3 if folded else 0.6)
    continuous = kind == "resistance" or (kind != "sine" and rng.random() < 0.35)
    families = [single, single, product, product, gammas, squares]
    if not continuous and kind != "sine":  # its rule is slow within another, or over many periods
        families.append(copula)
    A = rng.choice(families)(rng, cov, 14 if paired else 30)
    B = rng.choice(families)(rng, min(cov * log_uniform(rng, 0.5, 2), 0.6), 14)
    if kind == "steep":
        B = product(rng, rng.uniform(1, 1.8), 3)
    stiffness, k, weights = random_stiffness(rng, cov, continuous)

    def mean(chance, scale, stretch=(1, 1)):
        """The mean over k of a function of F and G."""
        factors = k * stretch[0], k * stretch[1] / scale
        F, G = (
            lambda t, cdf=law.cdf, factor=factor: cdf(np.multiply.outer(t, factor))
            for law, factor in zip((A, B), factors, strict=True)
        )
        return chance(F, G) @ weights

    def first(p):
        return float(quantiles(lambda t: mean(lambda F, G: F(t), 1), p))

    def second(p):
        return float(quantiles(lambda t: mean(lambda F, G: G(t), 1), p))

    least = {"probability": 1e-6, "quantile": 1e-4, "tail_mean": 1e-4}.get(name)
    upper = kind in ("steep", "resistance") or rng.random() < (0.9 if name == "tail_mean" else 0.65)
    if least and (kind == "sine" or (kind == "square" and not upper)):
        least = 3e-3  # a rarer event at a fold is a sliver, which nobody asks for
    tail = log_uniform(rng, least, 3e-3 if kind == "steep" else 0.5) if least else 0.5
    p, scale = 1 - tail if upper else tail, 1.0
    if kind in ("max", "min", "steep"):  # the second mode is about as likely, or far less so
        other = tail * log_uniform(rng, 0.1 if kind == "steep" else 0.01, 1.5)
        scale = first(p) / second(1 - other if upper else other)
    if not (scale > 0 and first(min(p, 0.5)) > 0.05):
        return None
    goal, below = random_goal(rng, kind, cov)

    def cdf(t):
        return mean(lambda F, G: below(F, G, t), scale)

    laws = A.laws + B.laws * paired + [stiffness] * (stiffness is not None)
    rough = paired or len(laws) > 8
    if name == "probability":
        if kind in EVENTS[:-1]:
            event, chance = random_event(rng, kind, tail, first, second)
        else:
            limit = float(quantiles(cdf, p))

            def event(m, a, b):
                return goal(m, a, b) > limit if upper else goal(m, a, b) < limit

            def chance(F, G):
                return abs(upper - below(F, G, limit))

        small = float(mean(chance, scale))
        safe = kind != "resistance" and tail < 0.05 and rng.random() < 0.07
        exact, argument = 1 - small if safe else small, ()
        rtol = 1e-2 if rng.random() < 0.06 else log_uniform(rng, 2e-2, 1e-1)
        moved = sum(abs(mean(chance, scale, s) - small) for s in 1 + FINEST * np.eye(2))
        gain = max(moved / small / FINEST, (1 - special.ndtri(tail)) / cov)
        if not 0.99e-6 < small < 0.6:
            return None

        def subject(m, a, b, k):
            if kind == "resistance":
                return a > limit * k
            return m.Not(event(m, a / k, b / k)) if safe else event(m, a / k, b / k)
    else:
        exact, argument = statistic_of(cdf, name, p), (p,) if least else ()
        rtol = log_uniform(rng, 3e-3 if rough else 1e-3, 1e-2 if least else 3e-2)
        gain = 2 / cov if folded or not least else 1

        def subject(m, a, b, k):
            return goal(m, a / k, b / k)

    if rtol / gain < FINEST:
        return None
    amplitudes = [A, B][: 1 + paired]
    text = f"{name}{''.join(f' at {p:.5g}' for p in argument)} = {exact:.3g}, {kind} of "
    text += " and ".join(amplitude.name for amplitude in amplitudes)
    if stiffness is not None:
        text += f" over {stiffness.dist.name if continuous else 'discrete'}"
    text += f", {len(laws)} variables, cov {cov:.2g}, {rtol:.1e}"
    parts = amplitudes, scale, stiffness, subject, exact, rtol, rtol / gain, text
    return Question(name, argument, kind, *parts)


def random_question(rng):
    name = str(rng.choice(STATISTICS))
    # A steep mode would set the variance from beyond the reach of these rules.
    kinds = {"probability": SHAPES + EVENTS, "variance": SHAPES[:-1], "std": SHAPES[:-1]}
    kind = str(rng.choice(kinds.get(name, SHAPES)))
    with np.errstate(over="ignore"):  # Weibull's law overflows, harmlessly, at the bracket's end
        while (question := attempt(rng, name, kind)) is None:
            pass
    return question
