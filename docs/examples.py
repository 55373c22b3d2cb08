"""Reproduce the two examples of Wlazło, Feßler, Pinnau, Siedow and Tse, arXiv:1609.04043.

Draws the plots of examples.md and prints its tables.
"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from napari_massreg import Options, Result, iterate, register, samples

TAILORED = Options(floor=0, smoothing=0, tolerance=1e-8)
BRAIN = Options(smoothing=1, floor=0.03, mu=1, lam=0, levels=3, tolerance=1e-3)
SOLVERS = {"ours": "fast", "paper's KKT": "paper", "pyamg": "amg"}


@dataclass(frozen=True)
class Outcome:
    """One α's run through our solver, and what each solver needs for it."""

    result: Result
    curves: dict[str, list[float]]
    linear_iterations: dict[str, float]  # the mean over the finest level's SQP steps


def brain_pair():
    """The grey-matter sample, cut to a square around the brain and resampled to 128²."""
    return tuple(
        ndimage.zoom(image[18:215].astype(float), 128 / 197, order=1, mode="nearest", grid_mode=True)
        for image in samples.grey_matter()
    )


def displacement_error(result, exact):
    """DE, as a share of the domain's side."""
    return abs(result.deformation.displacement - exact).max() / exact.shape[-1]


def solve(pair, options, exact=None):
    spacing = (1 / len(pair[0]),) * 2
    runs = {
        name: list(iterate(*pair, spacing, options=options, linear_solver=linear_solver))
        for name, linear_solver in SOLVERS.items()
        if options.alpha or name != "pyamg"
    }
    steps = runs["ours"]
    curves = {"Elas": [step.energy for step in steps], "DMP": [step.residual for step in steps]}
    if exact is not None:
        curves["DE"] = [displacement_error(step.result, exact) for step in steps]
    means = {name: np.mean([s.linear_iterations for s in run if s.level == 0]) for name, run in runs.items()}
    return Outcome(steps[-1].result, curves, means)


def name_of(alpha):
    return f"{alpha:g}" if alpha else "exact"


def print_table(title, rows):
    """Each row maps the columns' titles to its cells."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print(f"\n{title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n")


def figures_of(result, exact=None):
    row = {"SQP iterations": f"{len(result.history)}" + ("" if result.converged else ", not converged")}
    row |= {"Elas": f"{result.energy:.6f}", "DMP": f"{result.residual:.1e}"}
    return row if exact is None else row | {"DE": f"{displacement_error(result, exact):.1e}"}


def print_outcomes(title, outcomes, exact=None):
    rows = []
    for alpha, outcome in outcomes.items():
        counts = dict.fromkeys(SOLVERS, "") | {k: f"{n:.0f}" for k, n in outcome.linear_iterations.items()}
        linear = {f"Linear: {name}": count for name, count in counts.items()}
        rows.append({"α": name_of(alpha)} | figures_of(outcome.result, exact) | linear)
    print_table(title, rows)


def new_panels(count):
    figure = Figure(figsize=(3.1 * count, 3), dpi=80, layout="constrained")
    return figure, figure.subplots(1, count)


def plot_outcomes(outcomes, path):
    figure, (*panels, linear) = new_panels(len(outcomes[0].curves) + 1)
    for panel, quantity in zip(panels, outcomes[0].curves, strict=True):
        for alpha, outcome in outcomes.items():
            values = outcome.curves[quantity]
            style = {"label": f"α = {alpha:g}"} if alpha else {"label": "exact", "color": "black", "ls": "--"}
            panel.plot(np.arange(len(values)) + 1, values, marker=".", **style)
        levels = [record.level for record in outcomes[0].result.history]
        for last_on_level in np.flatnonzero(np.diff(levels)):
            panel.axvline(last_on_level + 1.5, color="grey", linestyle=":")
        panel.set(title=quantity, xlabel="SQP iteration", yscale="linear" if quantity == "Elas" else "log")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[0].legend(fontsize="small")
    for place, (name, colour) in enumerate(zip(SOLVERS, ("C9", "C4", "C7"), strict=True)):
        counts = [outcome.linear_iterations.get(name, np.nan) for outcome in outcomes.values()]
        linear.bar(np.arange(len(counts)) + 0.27 * (place - 1), counts, 0.27, color=colour, label=name)
    linear.set_xticks(range(len(outcomes)), [name_of(alpha) for alpha in outcomes])
    linear.set(title="Linear iterations per step", xlabel="α")
    linear.legend(fontsize="small")
    figure.savefig(path)


def plot_images(pair, result, path):
    figure, panels = new_panels(4)
    for panel, image in zip(panels, (*pair, result.warped), strict=False):
        panel.imshow(image, cmap="gray", vmin=0, vmax=np.max(pair))
    moved = np.indices(pair[0].shape) + result.deformation.displacement
    for rows, columns in (moved[:, :, ::3], moved[:, ::3].transpose(0, 2, 1)):
        panels[3].plot(columns, rows, color="black", linewidth=0.5)
    panels[3].set(xlim=panels[0].get_xlim(), ylim=panels[0].get_ylim(), aspect="equal")
    for panel, title in zip(panels, ("Reference", "Template", "Warped template", "Deformation"), strict=True):
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)


def tailored_example(folder):
    rows = []
    for n in (32, 64, 128, 256):
        *pair, exact = samples.paper_example(n)
        rows.append({"Cells": f"{n}²"} | figures_of(register(*pair, 1 / n, options=TAILORED), exact))
    print_table("Example 1, the exact problem on finer grids", rows)
    *pair, exact = samples.paper_example(64)
    options = replace(TAILORED, levels=1)
    outcomes = {alpha: solve(pair, replace(options, alpha=alpha), exact) for alpha in (1, 0.1, 1e-2, 1e-4, 0)}
    print_outcomes("Example 1 at 64², on one level", outcomes, exact)
    plot_outcomes(outcomes, folder / "example1.png")


def brain_example(folder):
    pair = brain_pair()
    outcomes = {alpha: solve(pair, replace(BRAIN, alpha=alpha)) for alpha in (1, 1e-3, 0)}
    print_outcomes("Example 2 at 128², on three levels", outcomes)
    plot_outcomes(outcomes, folder / "example2.png")
    plot_images(pair, outcomes[0].result, folder / "example2_images.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--images", type=Path, default=Path(__file__).parent / "images", help="the plots' folder"
    )
    images = parser.parse_args().images
    images.mkdir(parents=True, exist_ok=True)
    tailored_example(images)
    brain_example(images)
