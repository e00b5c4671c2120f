"""Make the pictures in docs/images again. Name some to make only those.

The race is drawn from race.json, which the benchmark `race` writes, so nothing is timed here.
The other pictures come from the demos and from the script in docs/pictures.md.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image  # comes with Matplotlib

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"
RACE = ROOT / "benchmarks" / "race.json"  # by method, (turns, runs, 2) errors and seconds
WIDTH = 1100  # pixels at most, which is wider than a rendered page


def publish(path):
    """Copy a picture into the manual, scaled down and in 256 colours to keep the clone small."""
    with Image.open(path) as original:
        image = original.convert("RGB")
    image.thumbnail((WIDTH, image.height), Image.Resampling.LANCZOS)
    palette = image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    palette.save(IMAGES / path.name, optimize=True)


def drawn_by(name, *arguments):
    """Run Python in an empty folder, and publish the picture of this name that it leaves."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True)
        (path,) = Path(folder).rglob(f"{name}.png")
        publish(path)


def demo(name, script, *flags):
    drawn_by(name, ROOT / "demos" / script, *flags)


def overview():
    page = (ROOT / "docs" / "pictures.md").read_text("utf-8")
    drawn_by("overview", "-c", re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0])


def race():
    """Median seconds against median error, with a bar over the range of the seconds."""
    if not RACE.exists():
        sys.exit(f'{RACE} is missing. Measure it with: make benchmarks ARGS="race"')
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    axes = figure.subplots()
    curves = json.loads(RACE.read_text("utf-8"))
    styles = "C0o-", "C0:", "C1s-", "C2^-", "C3v-"
    for (name, turns), style in zip(curves.items(), styles, strict=True):
        errors, seconds = np.median(turns, axis=0).T
        low, high = np.min(turns, axis=0)[:, 1], np.max(turns, axis=0)[:, 1]
        ranges = seconds - low, high - seconds
        axes.errorbar(errors, seconds, ranges, fmt=style, label=name, markersize=4, capsize=2)
    axes.set(xscale="log", yscale="log", xlabel="relative error", ylabel="seconds")
    axes.set_title("Setup 1 on one core")
    axes.invert_xaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(IMAGES / "race.png", dpi=130)


PICTURES = {
    "setup1": partial(demo, "setup1", "setup1.py", "--atol", "1e-5"),
    "setup1_bprs": partial(demo, "setup1_bprs", "setup1.py", "--method", "bprs", "--atol", "1e-3"),
    "cookies": partial(demo, "cookies", "cookies.py"),
    "aquifer": partial(demo, "aquifer", "aquifer.py"),
    "bracket": partial(demo, "bracket", "bracket.py"),
    "overheating": partial(demo, "overheating", "overheating.py"),
    "cylinder": partial(demo, "cylinder", "cylinder.py"),
    "overview": overview,
    "race": race,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Pictures: " + " ".join(PICTURES))
    parser.add_argument("pictures", nargs="*", default=list(PICTURES))
    names = parser.parse_args().pictures
    if unknown := set(names) - set(PICTURES):
        parser.error(f"no such picture: {' '.join(sorted(unknown))}")
    for name in names:
        PICTURES[name]()
        print(f"Made {IMAGES / name}.png", flush=True)


if __name__ == "__main__":
    main()
