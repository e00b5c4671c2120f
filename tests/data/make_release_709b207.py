"""Record the pickles and the calls that commit 709b207 promised.

This was run in a checkout of that commit. The files must not be made again. Beside them,
manual.json has the Python blocks of its README and docs.
"""

import inspect
import json
import pickle
import tempfile
from pathlib import Path

from mpi4py import MPI

import scipy
import ufl
from dolfinx import fem, mesh
from make_release_0_1 import attributes, parameters, statistics
from make_release_0_1 import run as on_a_square
from scipy import stats

import dolfinx_goasc as goasc

FOLDER = Path(__file__).with_name("release_709b207")
UNIFORM = stats.uniform(1, 1)


def run(laws, conductivity=lambda k: k, statistic=lambda goal: goal, **options):
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    y = goasc.RandomVariable(msh, laws, name="y", **options)
    a = conductivity(y[0]) * u.dx(0) * v.dx(0) * ufl.dx
    problem = goasc.Problem(a, y[1] * v * ufl.dx, bcs=[goasc.Dirichlet(0.0)])
    goal = statistic(goasc.integral(problem.u * ufl.dx))
    return goasc.solve(problem, goal, rtol=0.02, progress=False)


def results():
    """Runs whose surrogates hold each kind of axis, law and basis."""
    runs = {
        "piecewise": run([UNIFORM, UNIFORM], lambda k: ufl.conditional(k > 1.4, k, 3)),
        "correlated": run([UNIFORM, stats.lognorm(0.2)], correlation=[[1, 0.5], [0.5, 1]]),
        "spread": run([UNIFORM, stats.norm(1.5, 0.2)], statistic=goasc.std),
        "tail": run([UNIFORM, UNIFORM], statistic=lambda goal: goasc.probability(goal > 0.13)),
    }
    with tempfile.TemporaryDirectory() as folder:  # a file's laws are tables, of another class
        for name in ("piecewise", "correlated"):
            runs[name].save(f"{folder}/run")
            runs[f"loaded_{name}"] = goasc.load(f"{folder}/run")
    return runs


if __name__ == "__main__":
    FOLDER.mkdir()
    runs = results()
    expected = {"scipy": scipy.__version__, "surrogates": {}, "others": {}}
    for name, result in runs.items():
        expected["surrogates"][name] = statistics(result.surrogate)
        (FOLDER / f"surrogate_{name}.pickle").write_bytes(pickle.dumps(result.surrogate))
    others = {
        "record": (
            runs["tail"].history[-1],
            "value error dofs points parts rule goal degree".split(),
        ),
        "sobol": (runs["correlated"].surrogate.sobol(), ["first_order", "total_order", "groups"]),
        "bracket": (
            goasc.certify(on_a_square(UNIFORM, UNIFORM, None)[1]),
            ["lower", "upper", "parts"],
        ),
        "method": (goasc.BPRS(join="union"), inspect.signature(goasc.BPRS).parameters),
    }
    for name, (thing, names) in others.items():
        expected["others"][name] = attributes(thing, names)
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    called = set(goasc.__all__) - {"Result", "SolveError", "plot"}
    signatures = {f"goasc.{name}": parameters(getattr(goasc, name)) for name in sorted(called)}
    for name, content in {"pickles": expected, "signatures": signatures}.items():
        (FOLDER / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n", "utf-8")
