"""Run the benchmarks, print their tables, and write the main ones into the manual.

Name some sections to run only those. `coverage` stands for the seeded families, and `timed` for the
manual's tables of time. Keep the machine otherwise idle.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "theory" / "performance.md"
TWO_RANKS = "mpirun", "-n", "2", sys.executable


def call(module, function):
    return sys.executable, "-c", f"import {module}; {module}.{function}()"


FAMILIES = {
    "unseen": (*TWO_RANKS, "unseen.py"),
    "scorecard": (*TWO_RANKS, "scorecard.py"),
    "iterative": (*TWO_RANKS, "iterative.py"),
    "saddle-points": (*TWO_RANKS, "saddle_points.py"),
    "kinds": (*TWO_RANKS, "kinds.py"),
    "functions": (*TWO_RANKS, "functions.py"),
    "axes": (*TWO_RANKS, "axes.py"),
    "interfaces": (*TWO_RANKS, "interfaces.py"),
    "features": (*TWO_RANKS, "features.py"),
    "stabilised": (*TWO_RANKS, "stabilised.py"),
    "bending": (*TWO_RANKS, "bending.py"),
    "lengths": (*TWO_RANKS, "lengths.py"),
    "resonances": (*TWO_RANKS, "resonances.py"),
    "weak-resonances": (*TWO_RANKS, "weak_resonances.py"),
    "roots": (*TWO_RANKS, "roots.py"),
    "high-powers": (*TWO_RANKS, "high_powers.py"),
    "kinked-tails": (*TWO_RANKS, "kinked_tails.py"),
    "statistics": (*TWO_RANKS, "known_laws.py"),
}
SECTIONS = {
    **FAMILIES,
    "machine": call("machine", "describe"),
    "ablation": (sys.executable, "ablation.py"),
    "ratios": call("speed", "ratios"),
    "race": call("speed", "race"),
    "sampling": call("sampling", "main"),
    "openturns": call("reliability", "openturns"),
    "chaos": call("chaos", "compare"),
    "factors": (*TWO_RANKS, "factors.py"),
    "memory": call("memory", "forecasts"),
    "together": call("reliability", "together"),
    "size": call("scaling", "size"),
    "ranks": call("scaling", "ranks"),
    "model": call("scaling", "model"),
    "large": call("large", "prices"),
    "profile": call("large", "profile"),
    "assembly": call("assembly", "cost"),
    "repetition": call("scaling", "repetition"),
    "published": (sys.executable, "published.py"),
    "default": call("published", "default_method"),
    "reference": call("published", "reference_solution"),
    "parameters": call("published", "parameter_count"),
    "orientation": call("published", "goal_orientation"),
    "bounds": (sys.executable, "certified.py", "cost"),
    "bounds-coverage": (sys.executable, "certified.py", "iterations", "manufactured"),
}
GROUPS = {
    "coverage": list(FAMILIES),
    "timed": [
        "machine",
        "race",
        "sampling",
        "openturns",
        "chaos",
        "large",
        "size",
        "memory",
        "ranks",
    ],
}


def columns(text):
    """Those of the Markdown table in a text, by their heads."""
    lines = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("|")]
    head, _, *rows = lines
    return dict(zip(head, zip(*rows, strict=True), strict=True))


def family_row(name, text):
    """One row for the table that a family prints, which has a row for each kind of problem."""
    table = columns(text)

    def numbers(head):
        return [float(cell.replace(",", "")) for cell in table[head]]

    runs, converged = sum(numbers("runs")), sum(numbers("converged"))
    if "missed" in table:
        missed = sum(numbers("missed"))
    else:
        missed = converged - sum(numbers("of these covered"))
    medians = numbers("median ratio")
    counts = f"{runs:,.0f} | {runs - converged:,.0f} | {missed:.0f}"
    ratios = f"{min(numbers('least ratio')):g} | {min(medians):,.0f}–{max(medians):,.0f}"
    return f"| `{name}` | {counts} | {ratios} |"


def write(name, text):
    """Replace a family's row or a section's tables, if the manual shows them."""
    page = PAGE.read_text("utf-8")
    if name in FAMILIES:
        place, new = rf"^\| `{name}` \|.*", family_row(name, text)
    else:
        place, new = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", f"\n{text.strip()}\n\n"
    PAGE.write_text(re.sub(place, lambda _: new, page, count=1, flags=re.MULTILINE), "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Sections: " + " ".join(SECTIONS))
    parser.add_argument("sections", nargs="*", default=list(SECTIONS))
    names = []
    for name in parser.parse_args().sections:
        names += GROUPS.get(name, [name])
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no such section: {' '.join(sorted(unknown))}")
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    failed = []
    for name in names:
        start = time.perf_counter()
        run = subprocess.run(
            SECTIONS[name], cwd=HERE, env=environment, stdout=subprocess.PIPE, text=True
        )
        print(f"## {name}, in {time.perf_counter() - start:.0f} s\n\n{run.stdout}", flush=True)
        if run.returncode:
            failed.append(name)
        else:
            write(name, run.stdout)
    return f"These failed, and their tables were left as they were: {failed}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
