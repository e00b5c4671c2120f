"""The solves that a small probability takes beside OpenTURNS, and what goals save in one run.

OpenTURNS is given each goal's closed form, so it has no mesh error to pay for. Every evaluation
counts, those for finite differences too. The package's count is of all solves on all meshes.
"""

from functools import partial

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from cases import SQUARE_TORSION, diffusion, layered_wall, side, symbols
from dolfinx import mesh
from report import CHEAP_TURNS, COMM, checked, in_turns, spread, table, timed
from scipy import optimize, special, stats
from ufl import dx

import dolfinx_goasc as goasc

RISK, RTOL = 1e-4, 0.1
DEVIATIONS = 3.29  # in a 99.9% interval, which is what the package's bar is meant to be
SEEDS = 10
BLOCK = 100  # of importance samples, between two tests of the interval
PILOT = 2000  # samples a level, from which subset sampling's size is forecast
TOLERANCES = {"mean": 1e-3, "std": 1e-2, "quantile": 3e-3, "probability": 5e-2}


def plate(comm):
    """A lognormal load on a lognormal plate, and a limit that the sag exceeds once in 100."""
    msh = mesh.create_unit_square(comm, 4, 4)
    u, v, _ = symbols(msh, 1)
    k, f = (goasc.RandomVariable(msh, stats.lognorm(s)) for s in (0.3, 0.4))
    problem = diffusion(k, u, v, f * v * dx)
    return problem, goasc.integral(problem.u * dx), stats.lognorm(0.5).isf(1e-2) * SQUARE_TORSION


def wall(comm):
    """The heat loss exceeds this limit about once in 100."""
    problem, loss, _ = layered_wall(comm)
    return problem, goasc.integral(loss), 4.8


# Each case gives the problem, its goal, the limit that the goal exceeds with probability RISK,
# the goal's closed form for rows of values, and the laws by their names in OpenTURNS.


def loaded_plate(comm):
    """Given the stiffness and the dead load, the live load's tail is known."""
    msh = mesh.create_unit_square(comm, 4, 4)
    u, v, _ = symbols(msh, 2)
    laws = stats.lognorm(0.15), stats.norm(1, 0.1), stats.gumbel_r(1, 0.2)
    k, dead, live = (goasc.RandomVariable(msh, law) for law in laws)
    problem = diffusion(k, u, v, (dead + live) * v * dx)
    z, w = special.roots_hermitenorm(48)

    def risk(limit):
        return w @ laws[2].sf(limit * np.exp(0.15 * z[:, None]) - 1 - 0.1 * z) @ w / w.sum() ** 2

    def sag(y):
        return (y[:, 1] + y[:, 2]) / y[:, 0]

    limit = optimize.brentq(lambda limit: risk(limit) - RISK, 2, 20)
    named = [("LogNormal", 0, 0.15), ("Normal", 1, 0.1), ("Gumbel", 0.2, 1)]
    return problem, goasc.integral(problem.u * dx) / SQUARE_TORSION, limit, sag, named


def random_rod(comm):
    """The end of a rod with a lognormal conductivity. The goal falls as the first mode rises."""
    msh = mesh.create_unit_interval(comm, 8)
    u, v, x = symbols(msh, 2)
    y, m = goasc.RandomVariable(msh, stats.norm(), size=12), np.arange(1, 13)
    k = ufl.exp(sum(ufl.sin(j * np.pi * x[0]) * y[j - 1] / (2 * j) for j in m.tolist()))
    held = goasc.Dirichlet(0.0, side(msh, 0, 0))
    problem = goasc.Problem(k * u.dx(0) * v.dx(0) * dx, v * dx, bcs=[held])
    t, w = special.roots_sh_legendre(64)
    modes, w = np.sin(np.pi * np.outer(m, t)) / (2 * m[:, None]), w * (1 - t)
    others = np.exp(-stats.norm.ppf(stats.qmc.Sobol(11, rng=0).random_base2(15)) @ modes[1:]) * w

    def risk(limit):
        first = np.zeros(len(others))
        for _ in range(5):  # Newton's method on the goal's logarithm, which is nearly linear
            terms = others * np.exp(-np.outer(first, modes[0]))
            first += np.log(terms.sum(axis=1) / limit) * terms.sum(axis=1) / (terms @ modes[0])
        return special.ndtr(first).mean()

    limit = optimize.brentq(lambda limit: np.log(risk(limit) / RISK), 1.5, 3, xtol=1e-6)
    end = goasc.integral(problem.u * x[0] * ufl.ds)
    return problem, end, limit, lambda y: np.exp(-y @ modes) @ w, [("Normal", 0, 1)] * 12


def two_loads(comm):
    """Either of two Fourier coefficients of the sag may grow too large, each by its own load."""
    msh = mesh.create_unit_square(comm, 4, 4)
    u, v, x = symbols(msh, 2)
    laws = stats.lognorm(0.15), stats.gumbel_r(1, 0.15), stats.lognorm(0.23)
    k, *loads = (goasc.RandomVariable(msh, law) for law in laws)
    shapes = [ufl.sin(n * np.pi * x[0]) * ufl.sin(np.pi * x[1]) for n in (1, 2)]
    load = np.pi**2 * (2 * loads[0] * shapes[0] + 5 * loads[1] * shapes[1])
    problem = diffusion(k, u, v, load * v * dx)
    goal = ufl.max_value(*(goasc.integral(4 * shape * problem.u * dx) for shape in shapes))
    z, w = special.roots_hermitenorm(48)

    def risk(limit):
        strength = limit * np.exp(0.15 * z)
        return w @ (1 - laws[1].cdf(strength) * laws[2].cdf(strength)) / w.sum()

    limit = optimize.brentq(lambda limit: risk(limit) - RISK, 1, 20)
    named = [("LogNormal", 0, 0.15), ("Gumbel", 0.15, 1), ("LogNormal", 0, 0.23)]
    return problem, goal, limit, lambda y: y[:, 1:].max(axis=1) / y[:, 0], named


def importance_sampling(ot, event, law):
    """Sample about FORM's design point until the interval is narrow enough."""
    search = ot.AbdoRackwitz()
    search.setStartingPoint(law.getMean())
    form = ot.FORM(search, event)
    form.run()
    sampler = ot.PostAnalyticalImportanceSampling(form.getResult())
    sampler.setBlockSize(BLOCK)
    sampler.setMaximumOuterSampling(10**6 // BLOCK)
    sampler.setMaximumCoefficientOfVariation(RTOL / DEVIATIONS)
    sampler.run()
    return sampler.getResult()


def subset_sampling(ot, event, law, size):
    sampler = ot.SubsetSampling(event)
    sampler.setBlockSize(BLOCK)
    sampler.setMaximumOuterSampling(size // BLOCK)
    sampler.run()
    return sampler.getResult()


def their_figures(ot, limit, closed_form, named):
    """For each method, the median evaluations, and how many intervals held the exact value."""
    law = ot.JointDistribution([getattr(ot, name)(*parameters) for name, *parameters in named])

    def run(method, seed):
        counts = []

        def evaluate(rows):
            counts.append(len(rows))
            return closed_form(np.asarray(rows))[:, None]

        ot.RandomGenerator.SetSeed(seed)
        function = ot.PythonFunction(len(named), 1, func_sample=evaluate)
        goal = ot.CompositeRandomVector(function, ot.RandomVector(law))
        result = method(ot, ot.ThresholdEvent(goal, ot.Greater(), limit), law)
        value, bar = result.getProbabilityEstimate(), DEVIATIONS * result.getStandardDeviation()
        return sum(counts), abs(value - RISK) <= bar, bar / value

    def runs(method):
        return np.array([run(method, seed) for seed in range(SEEDS)]).T

    # Subset sampling fixes its size beforehand. The pilots that find it are not counted.
    size = PILOT * (np.median(runs(partial(subset_sampling, size=PILOT))[2]) / RTOL) ** 2
    figures = []
    for method in partial(subset_sampling, size=int(size)), importance_sampling:
        counts, covered, _ = runs(method)
        figures += [int(np.median(counts)), f"{covered.sum():.0f} of {SEEDS}"]
    return figures


def openturns():
    import openturns as ot

    cases = {"one mode": loaded_plate, "a random field": random_rod, "two modes": two_loads}
    rows = []
    for name, case in cases.items():
        problem, goal, limit, closed_form, named = case(COMM)
        posed = problem, goasc.probability(goal > limit), RISK
        result, _ = checked(lambda comm, posed=posed: posed, rtol=RTOL)
        theirs = their_figures(ot, limit, closed_form, named)
        rows.append([name, len(named), result.solves, len(result.points), *theirs])
    theirs = "subset sampling's evaluations, covered, FORM and importance sampling's, covered"
    table(f"case, variables, package's solves, on its last mesh, {theirs}", rows)


def cost(case, names):
    """The seconds and solves of one run for some of the four goals."""
    problem, quantity, limit = case(COMM)
    goals = {
        "mean": quantity,
        "std": goasc.std(quantity),
        "quantile": goasc.quantile(quantity, 0.99),
        "probability": goasc.probability(quantity > limit),
    }
    if len(names) == 1:
        result, seconds = timed(problem, goals[names[0]], rtol=TOLERANCES[names[0]])
        results = [result]
    else:
        named, seconds = timed(problem, goals, rtol=TOLERANCES)
        results = list(named.values())
    assert all(result.converged for result in results), results
    return seconds, results[0].solves


def together():
    rows = []
    for case in plate, wall:
        tasks = [partial(cost, case, names) for names in (list(TOLERANCES), *zip(TOLERANCES))]
        in_turns(tasks, 1)  # compiles the forms
        one, *each = np.array(in_turns(tasks, CHEAP_TURNS))
        (seconds, solves), (their_seconds, their_solves) = one.T, sum(each).T
        rows.append([case.__name__, spread(seconds), spread(their_seconds)])
        rows[-1] += [spread(seconds / their_seconds), int(solves[0]), int(their_solves[0])]
        rows[-1] += [solves[0] / their_solves[0]]
    head = "seconds in one run, in four, ratio, solves in one run, in four, ratio"
    table(f"problem, {head}", rows)
