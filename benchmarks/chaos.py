"""A mean and a deviation on a fixed mesh, beside OpenTURNS's sparse polynomial chaos.

The package runs with ``refine=False``. The chaos is fitted by least-angle regression to a loop over
``LinearProblem`` at Sobol' points. Its count of points and its basis are tuned with the answer
known, until it is as close as the package was. Only that last loop and fit are timed.
"""

import time
from functools import partial
from itertools import product

import cases
import numpy as np
import sampling
from dolfinx import fem, mesh
from plain import at_points, plain_loop
from report import COMM, TURNS, in_turns, spread, table, timed
from scipy import stats

import dolfinx_goasc as goasc

SEEDS = 3  # designs, whose median error counts
PRECISION = 3e-3  # two standard errors of FLOW_CELL, below which no error is told from another
FLOW_CELL = 1.18208, 0.7472  # by ``flow_cell_moments``


def flow_cell_loop(problem, goal, points):
    V = problem.u.function_space
    sides = (fem.locate_dofs_topological(V, 1, cases.side(V.mesh, 0, p)) for p in (0, 1))
    bcs = [fem.dirichletbc(1.0 - p, dofs, V) for p, dofs in enumerate(sides)]
    return at_points(problem, goal, bcs, points)


def sobol_points(law, count, dim, seed):
    return law.ppf(stats.qmc.Sobol(dim, rng=seed).random(count))


def flow_cell_moments(count=2**13, sequences=8):
    """Print the mean and the deviation by plain solves, and their standard errors."""
    loop = partial(flow_cell_loop, *sampling.flow_cell(COMM)[:2])
    values = [loop(sobol_points(stats.norm, count, 36, 100 + k))[0] for k in range(sequences)]
    moments = np.array([(each.mean(), each.std()) for each in values])
    print(moments.mean(axis=0), stats.sem(moments))


def setup1(comm, refinements):
    msh = cases.l_shape(comm)
    for _ in range(refinements):
        msh.topology.create_entities(1)
        msh = mesh.refine(msh)[0]
    return cases.setup1(comm, msh=msh)


def setup1_moments(loop):
    """By a product of Gauss rules, which is good to 1e-7."""
    nodes, weights = zip(*map(np.polynomial.legendre.leggauss, (8, 6, 5, 5)), strict=True)
    values, _ = loop(np.array(list(product(*nodes))))
    weights = np.prod(list(product(*weights)), axis=1) / 2**4
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def ours(build, rtol):
    """The mean and the deviation, the solves, and the seconds."""
    problem, goal, _ = build(COMM)
    goals = {"mean": goal, "deviation": goasc.std(goal)}
    results, seconds = timed(problem, goals, rtol=rtol, refine=False)
    assert all(result.converged for result in results.values())
    return [result.value for result in results.values()], results["mean"].solves, seconds


def fit(ot, marginal, points, values, basis):
    """The chaos's mean and deviation, and the seconds. A basis is a degree and a quasi-norm."""
    start = time.perf_counter()
    dim = points.shape[1]
    order = ot.HyperbolicAnisotropicEnumerateFunction(dim, basis[1])
    family = ot.StandardDistributionPolynomialFactory(marginal)
    polynomials = ot.OrthogonalProductPolynomialFactory([family] * dim, order)
    truncation = ot.FixedStrategy(polynomials, order.getBasisSizeFromTotalDegree(basis[0]))
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    law = ot.JointDistribution([marginal] * dim)
    algorithm = ot.FunctionalChaosAlgorithm(
        points, values[:, None], law, truncation, ot.LeastSquaresStrategy(selection)
    )
    algorithm.run()
    chaos = ot.FunctionalChaosRandomVector(algorithm.getResult())
    moments = chaos.getMean()[0], np.sqrt(chaos.getCovariance()[0, 0])
    return moments, time.perf_counter() - start


def tuned(fitting, loop, draw, bases, counts, error_of, wanted):
    """The first count at which a basis is as good as wanted, or the last; that basis; its error."""
    for count in counts:
        designs = [draw(count, seed) for seed in range(SEEDS)]
        solved = [(points, loop(points)[0]) for points in designs]
        errors = {}
        for basis in bases:
            errors[basis] = np.median([error_of(fitting(*each, basis)[0]) for each in solved])
            if errors[basis] <= wanted:
                return count, basis, errors[basis]
    best = min(errors, key=errors.get)
    return count, best, errors[best]


def row(name, build, rtol, loop, exact, precision, draw, fitting, bases, counts):
    def error_of(moments):
        return float(np.abs(np.divide(moments, exact) - 1).max())

    def theirs():
        points = draw(count, 0)
        values, seconds = loop(points)
        return seconds + fitting(points, values, basis)[1]

    moments, solves, _ = ours(build, rtol)
    error = error_of(moments)
    count, basis, their_error = tuned(
        fitting, loop, draw, bases, counts, error_of, max(error, precision)
    )
    own, other = np.array(in_turns([lambda: ours(build, rtol)[2], theirs], TURNS))
    figures = solves, spread(own), float(their_error), count, spread(other), spread(other / own)
    dofs = len(build(COMM)[0].u.x.array)
    return [name, draw(1, 0).shape[1], dofs, rtol, error, *figures]


def compare():
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    rows = []
    for refinements in (0, 2):
        build = partial(setup1, refinements=refinements)
        loop = partial(plain_loop, *build(COMM)[:2])
        rows.append(
            row(
                "setup 1",
                build,
                rtol=1e-3,
                loop=loop,
                exact=setup1_moments(loop),
                precision=1e-6,
                draw=lambda count, seed: sobol_points(cases.UNIFORM, count, 4, seed),
                fitting=partial(fit, ot, ot.Uniform(-1, 1)),
                bases=[(degree, 1.0) for degree in (4, 5, 6)],
                counts=[64, 128, 256, 512],
            )
        )
    rows.append(
        row(
            "lognormal square",
            sampling.flow_cell,
            rtol=0.1,
            loop=partial(flow_cell_loop, *sampling.flow_cell(COMM)[:2]),
            exact=FLOW_CELL,
            precision=PRECISION,
            draw=lambda count, seed: sobol_points(stats.norm, count, 36, seed),
            fitting=partial(fit, ot, ot.Normal()),
            bases=[(3, 0.4), (4, 0.4), (5, 0.4)],
            counts=[128, 256, 512, 1024],
        )
    )
    ours = "tolerance, true error, solves, seconds"
    theirs = "chaos's error, its solves, its seconds, speed-up"
    table(f"problem, variables, mesh dofs, {ours}, {theirs}", rows)
