"""Record what release 0.1, commit d48c956, promised: its pickles, its calls and its manual's code.

This was run in a checkout of that commit, with SciPy 1.18. The files must not be made again.
"""

import inspect
import json
import pickle
import re
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy
import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_goasc as goasc
from dolfinx_goasc import sparse_grid

FOLDER = Path(__file__).with_name("release_0_1")
POINTS = [[1.1, 1.3], [1.5, 1.5], [1.9, 1.2]]  # inside the support of every law below
RUNS = {  # the laws of the conductivity and the load, and the method
    "bounded": (stats.uniform(1, 1), stats.beta(2, 3, 1, 1), None),
    "unbounded": (stats.lognorm(0.2, scale=1.5), stats.norm(1.5, 0.2), None),
    "new_style": (stats.Uniform(a=1, b=2), stats.Normal(mu=1.5, sigma=0.2), None),
    "bprs": (stats.uniform(1, 1), stats.triang(0.3, 1, 1), goasc.BPRS(nodes="leja")),
}
# What the manual names. A name that ends in () is called.
NAMES = {
    "goasc": """
        BPRS() Dirichlet() Problem() RandomVariable() Result SolveError certify() fourier_field()
        integral() karhunen_loeve() l_shape() load() plot point_value() slit_square() solve()
        unit_square() write_fields()""",
    "plot": "convergence() mesh() mean() standard_deviation() points() distribution() sobol()",
    "sparse_grid": "Axis() SparseGrid() margin() multi_index() reduced_margin()",
    "grid": "points weights gram interpolate() coefficients()",
    "problem": "a L u",
    "field": "eigenvalues modes variable variance_left_out",
    "variable": "value",
    "result": """
        value error converged reason history mesh points names surrogate solution save()
        save_history()""",
    "record": "value error dofs points seconds parts",
    "surrogate": "__call__() mean() variance() sample() sobol() error",
    "sobol": "first_order total_order",
    "solution": "__call__() mean() variance()",
    "bracket": "lower upper parts",
    "error": "result",
}


def run(conductivity, load, method):
    msh = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = goasc.RandomVariable(msh, conductivity, name="k")
    f = goasc.RandomVariable(msh, load, name="f")
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = goasc.Problem(a, f * v * ufl.dx, bcs=[goasc.Dirichlet(0.0)])
    return problem, goasc.solve(
        problem, problem.u * ufl.dx, rtol=0.05, method=method, progress=False
    )


def owners():
    """An object for each key of NAMES."""
    problem, result = run(*RUNS["bounded"])
    line = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    field = goasc.karhunen_loeve(line, "gaussian", correlation_length=1, terms=2)
    return {
        "goasc": goasc,
        "plot": goasc.plot,
        "sparse_grid": sparse_grid,
        "grid": sparse_grid.SparseGrid([sparse_grid.Axis(stats.norm())]),
        "problem": problem,
        "field": field,
        "variable": field.variable,
        "result": result,
        "record": result.history[0],
        "surrogate": result.surrogate,
        "sobol": result.surrogate.sobol(),
        "solution": result.solution,
        "bracket": goasc.certify(result),
        "error": goasc.SolveError(),
    }


def parameters(function):
    """Each parameter as "name: KIND" or "name: KIND = default"."""

    def default(value):
        if value is inspect.Parameter.empty:
            return ""
        return f" = {value.name}" if isinstance(value, MPI.Comm) else f" = {value!r}"

    listed = inspect.signature(function).parameters.values()
    return [f"{p.name}: {p.kind.name}{default(p.default)}" for p in listed]


def statistics(surrogate):
    sobol = surrogate.sobol()
    found = {
        "values": surrogate(POINTS),
        "mean": surrogate.mean(),
        "variance": surrogate.variance(),
        "first_order": sobol.first_order,
        "total_order": sobol.total_order,
        "sample": surrogate.sample(3, rng=0),
        "error": surrogate.error,
    }
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def attributes(thing, names):
    return {name: np.asarray(getattr(thing, name)).tolist() for name in names}


def write_json(name, content):
    (FOLDER / name).write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", "utf-8")


def write_pickles(objects):
    results = {name: run(*arguments)[1] for name, arguments in RUNS.items()}
    with tempfile.TemporaryDirectory() as folder:  # a file's laws are tables, of another class
        results["unbounded"].save(f"{folder}/run")
        results["loaded"] = goasc.load(f"{folder}/run")
    expected = {"scipy": scipy.__version__, "surrogates": {}, "others": {}}
    for name, result in results.items():
        expected["surrogates"][name] = statistics(result.surrogate)  # which fills its caches
        (FOLDER / f"surrogate_{name}.pickle").write_bytes(pickle.dumps(result.surrogate))
    others = {name: (objects[name], NAMES[name].split()) for name in ("record", "sobol", "bracket")}
    others["method"] = RUNS["bprs"][2], inspect.signature(goasc.BPRS).parameters
    others["error"] = goasc.SolveError("The matrix is singular."), ["args", "result"]
    for name, (thing, names) in others.items():
        expected["others"][name] = attributes(thing, names)
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    write_json("pickles.json", expected)


def write_signatures(objects):
    signatures = {}
    for owner, words in NAMES.items():
        for word in words.split():
            name = word.removesuffix("()")
            thing = getattr(objects[owner], name)
            signatures[f"{owner}.{name}"] = parameters(thing) if name != word else None
    assert all(f"goasc.{name}" in signatures for name in goasc.__all__)
    write_json("signatures.json", signatures)


def write_manual(root):
    pages = {}
    for page in root / "README.md", *sorted(root.glob("docs/*.md")):
        if blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            pages[page.name] = [block.splitlines(keepends=True) for block in blocks]
    diffs = re.findall(r"```diff\n(.*?)```", (root / "docs/your-model.md").read_text(), re.DOTALL)
    for name, diff in zip(["heat", "beam"], diffs, strict=True):  # each is a whole script
        kept = [line[1:] + "\n" for line in diff.splitlines() if not line.startswith("-")]
        pages[f"your-model.md, {name}"] = [kept]
    write_json("manual.json", pages)


if __name__ == "__main__":
    FOLDER.mkdir()
    objects = owners()
    write_pickles(objects)
    write_signatures(objects)
    write_manual(Path(goasc.__file__).parents[1])
