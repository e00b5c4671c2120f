"""The forecast of an iteration's memory, beside what the iteration adds to its process's peak."""

import json

import tutorials
from report import COMM, apart, peak_mib, table, timed

from dolfinx_goasc.equations.finite_elements.equation import MeshEquation

# A case's name, its arguments, and keywords of solve.
RUNS = [
    ("streamlines", [250, 1], {}),
    ("streamlines", [250, 1], {"degree": 2}),
    ("streamlines", [120, 1], {"degree": 3}),
    ("streamlines", [24, 1, 3], {}),
    ("thin_plate", [80], {}),
    ("thin_plate", [60], {"degree": 3}),
    ("duct", [100, 2], {}),
    ("duct", [10], {}),
    ("seepage", [16], {}),
]


def measure(name, arguments, keywords):
    """Print the mesh's dofs, and the MiB that are forecast and added."""
    build = getattr(tutorials, name)
    timed(*build(COMM, 2, *arguments[1:])[:2], max_iterations=1, **keywords)  # loads the libraries
    problem, goal, _ = build(COMM, *arguments)
    forecasts = []
    hand_over = MeshEquation.hand_over

    def recorded(equation, resolution, *others):
        forecasts.append(equation.footprint(resolution, states=8))
        return hand_over(equation, resolution, *others)

    MeshEquation.hand_over = recorded
    before = peak_mib()
    result, _ = timed(problem, goal, max_iterations=1, rtol=1e-9, **keywords)
    print(json.dumps([result.history[-1].dofs, forecasts[0] / 2**20, peak_mib() - before]))


def forecasts():
    rows = []
    for name, arguments, keywords in RUNS:
        dofs, forecast, added = apart("memory", "measure", name, arguments, keywords)
        degree = "".join(f" at degree {degree}" for degree in keywords.values())
        call = f"`{name}({', '.join(map(str, arguments))})`{degree}"
        rows.append([call, dofs, forecast, added, forecast / added])
    table("run, mesh dofs, forecast MiB, added MiB, ratio", rows)
