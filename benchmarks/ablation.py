"""What each departure from the paper saves: switch them off in turn, and count the exact solver's work."""

import argparse
import time
from dataclasses import replace

import data
import numpy as np
from hard_pairs import blackened, cropped, spots, turned
from speed import row, table

from napari_massreg import Options
from napari_massreg.exact.settings import DEFAULTS
from napari_massreg.registration import warm_up
from napari_massreg.run import Run

STEP = 15  # linear iterations that the rest of an SQP step costs
MOST_WORK, MOST_SECONDS = 5000, 8  # a run that takes more counts as failed
SWITCHED_OFF = {
    "Deflation": {"stiff_rows": (np.inf, np.inf)},
    "A smaller E in deflated cells": {"deflated_stiffening": 1.0},
    "Relaxation": {"relaxation_sweeps": 0},
    "Continuation": {"tangled_residual": np.inf, "tangled_folds": (0, 1.0)},
    "A softer ε in its stages": {"stage_epsilon": 0.0},
    "A large ε at first": {"first_epsilon": DEFAULTS.slow_below},
    "ε stays in the first steps": {"soft_steps": 0},
    "ε shrinks even if c keeps up": {"soft_steps": 10**6},
    "A small ε shrinks slowly": {"slow_below": DEFAULTS.least_epsilon},
    "A smaller ε under pressure": {"high_pressure": np.inf},
    "ε remembers earlier steps": {"epsilon_memory": 0.0},
    "The line search begins near the last τ": {"step_growth": np.inf},
    "Rows in the fold penalty's margin": {"fold_margin": 0.0},
    "The fold penalty stiffens": {"most_fold_boost": 1.0},
    "Its threshold falls": {"fold_narrowing": 0.0},
    "Smoother coarse levels": {"coarse_smoothing": 0.0},
    "Loose goals on them": {"coarse_tolerance": 0.0, "coarse_stationarity": DEFAULTS.stationarity},
    "More shear in W": {"most_bulk_ratio": np.inf},
    "The Darcy penalty": {"schur_weight": 0.0},
    "Recent gains stop a solve": {"telling_iterations": 10**6},
}


def groups():
    """Lists of (reference, template, spacing, λ/μ). The hard pairs are small, to keep the study short."""
    ordinary, size = [data.pair(name) for name in data.ORDINARY if name != "Drosophila"], (128, 128)
    hard = [
        blackened("coins", 0.6, 0.025, size),
        blackened("gravel", 0.6, 0.025, size),
        cropped("portrait", 0.1, size),
        cropped("phantom", 0.07, size),
        cropped("blobs", 0.02, (96, 96)),
        cropped("blobs", 0.03, (64, 64)),
        turned("camera", 14, "constant", size),
        turned("portrait", 10, "constant", size),
        spots(9, 9, 7, size),
    ]
    return {
        "Ordinary": [(*pair, 0) for pair in ordinary],
        "Hard": [(*pair, (1.0, 1.0), 0) for pair in hard],
        "Blobs": [(*cropped(f"few blobs {n}", 0.05, (64, 64)), (1.0, 1.0), 0) for n in (31, 32, 34, 35, 37)],
        "λ/μ = 100": [(*pair, 100) for pair in ordinary[1:]],
    }


def measured(reference, template, spacing, lam, settings):
    """The work in linear iterations on the finest grid, the processor's time, the energy, and success."""
    work, start = 0, time.process_time()
    for step in Run(reference, template, spacing, Options(lam=lam), settings=settings):
        work += (step.linear_iterations + STEP) * np.prod(step.shape) / reference.size
        if work > MOST_WORK or time.process_time() - start > MOST_SECONDS:
            break
    return work, time.process_time() - start, step.energy, step.result.converged


def compared(runs, base):
    """Geometric means of the ratios."""
    work, seconds, energy = np.exp(np.log(runs[:, :3] / base[:, :3]).mean(axis=0))
    failed = np.count_nonzero(runs[:, 3] == 0)
    return f"{work:.2f}, {seconds:.1f}, {energy - 1:+.1%}" + (f"; {failed} failed" if failed else "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, help="their numbers, from 0; by default, all")
    parser.add_argument("--groups", nargs="*", help="only these groups of pairs")
    flags = parser.parse_args()
    rows = flags.rows or range(len(SWITCHED_OFF))
    cases = {name: group for name, group in groups().items() if name in (flags.groups or [name])}
    warm_up(2)

    def study(settings):
        return [np.array([measured(*case, settings) for case in group]) for group in cases.values()]

    base = study(DEFAULTS)
    table("Switched off", *(f"{name}: work, time, energy" for name in cases))
    row("Nothing", *map(compared, base, base))
    for name in (list(SWITCHED_OFF)[number] for number in rows):
        row(name, *map(compared, study(replace(DEFAULTS, **SWITCHED_OFF[name])), base))
