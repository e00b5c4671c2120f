"""The manual's picture of the race, drawn from race.json, which the benchmark `race` writes."""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"
RACE = ROOT / "benchmarks" / "race.json"  # by method, (turns, runs, 2) errors and seconds


def race():
    """Median seconds against median error, with a bar over the range of the seconds."""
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
