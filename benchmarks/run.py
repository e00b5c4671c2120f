"""Run the benchmarks, and write their tables into docs/performance.md.

Name some sections to run only those; `timed` stands for all that give seconds, and the line on
the machine. Keep the machine otherwise idle.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "performance.md"
TWO_RANKS = "mpirun", "-n", "2", sys.executable


def call(module, function):
    return sys.executable, "-c", f"import {module}; {module}.{function}()"


SECTIONS = {
    "machine": call("machine", "describe"),
    "scorecard": (*TWO_RANKS, "scorecard.py"),
    "iterative": (*TWO_RANKS, "iterative.py"),
    "kinds": (*TWO_RANKS, "kinds.py"),
    "functions": (*TWO_RANKS, "functions.py"),
    "axes": (*TWO_RANKS, "axes.py"),
    "interfaces": (*TWO_RANKS, "interfaces.py"),
    "features": (*TWO_RANKS, "features.py"),
    "lengths": (*TWO_RANKS, "lengths.py"),
    "resonances": (*TWO_RANKS, "resonances.py"),
    "weak-resonances": (*TWO_RANKS, "weak_resonances.py"),
    "roots": (*TWO_RANKS, "roots.py"),
    "high-powers": (*TWO_RANKS, "high_powers.py"),
    "kinked-tails": (*TWO_RANKS, "kinked_tails.py"),
    "statistics": (*TWO_RANKS, "known_laws.py"),
    "ablation": (sys.executable, "ablation.py"),
    "ratios": call("speed", "ratios"),
    "race": call("speed", "race"),
    "sampling": call("sampling", "main"),
    "openturns": call("reliability", "openturns"),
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
TIMED = "ratios race sampling together large profile size ranks model assembly".split()
TIMED += "default reference bounds".split()


def write(name, text):
    pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, found = pattern.subn(
        lambda m: f"{m[1]}\n{text.strip()}\n\n{m[2]}", PAGE.read_text("utf-8")
    )
    if found != 1:
        sys.exit(f"{PAGE} must have one place for the section {name}.")
    PAGE.write_text(page, "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Sections: " + " ".join(SECTIONS))
    parser.add_argument("sections", nargs="*", default=list(SECTIONS))
    names = []
    for name in parser.parse_args().sections:
        names += ["machine", *TIMED] if name == "timed" else [name]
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
