"""Time, memory and exactness beside elastix and ANTs, in one run: `make bench`.

Each measurement has a process of its own, so that its peak memory is its own.
Name sections to run only those.
"""

import argparse
import multiprocessing
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import data
import numpy as np
import peers
from motions import scene

from napari_massreg import Deformation, Options, register
from napari_massreg.registration import warm_up
from napari_massreg.run import Run
from napari_massreg.solver.settings import DEFAULTS


def in_new_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def timed(repeats, *args, **options):
    """The median time of `register`, and its result."""
    seconds = []
    for _ in range(repeats):
        result = None  # or it would count towards the next run's memory
        start = time.perf_counter()
        result = register(*args, **options)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def table(*columns):
    print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def measure(method, name):
    reference, template, spacing = pair = data.pair(name)
    repeats = 3 if name in data.ORDINARY else 1
    if method in ("exact", "motion"):
        warm_up(reference.ndim)
        seconds, result = timed(repeats, *pair, preset=method)
        warped, deformation = result.warped, result.deformation
        residual = f"{result.residual:.0e}" + ("" if result.converged else ", not converged")
    else:
        peer = {"elastix": peers.elastix, "ANTs": peers.ants_syn}[method]
        outcomes = [peer(*pair) for _ in range(repeats)]
        seconds, warped = statistics.median(each.seconds for each in outcomes), outcomes[0].warped
        deformation, residual = Deformation.from_displacement(outcomes[0].displacement, spacing), ""
    error = abs(warped.sum(dtype=float) / template.sum(dtype=float) - 1)
    return seconds, f"{peak_bytes() / 1e6:.0f}", residual, f"{error:.0e}", int(deformation.folded.sum())


def against_peers(names):
    table(
        "Pair",
        "Method",
        "Time, s",
        "Ratio to elastix",
        "Peak memory, MB",
        "Residual",
        "Error of the total",
        "Folds",
    )
    ratios = {}
    for name in names:
        methods = ["elastix", "exact", "motion"] + ["ANTs"] * peers.has_ants()
        found = {method: in_new_process(measure, method, name) for method in methods}
        for method, (seconds, *rest) in found.items():
            ratios.setdefault(method, []).append(seconds / found["elastix"][0])
            row(name, method, f"{seconds:.2f}", f"{ratios[method][-1]:.2f}", *rest)
    print(
        "\nMedian ratios:",
        ", ".join(f"{method} {statistics.median(each):.2f}" for method, each in ratios.items()),
    )


def measure_scene(reference, template):
    warm_up(2)
    seconds, result = timed(3 if reference.size < 1e6 else 1, reference, template)
    finest = [record.linear_iterations for record in result.history if record.level == 0]
    return seconds, f"{peak_bytes() / reference.size:.0f}", len(finest), sum(finest), result.converged


def scaling():
    table(
        "Size", "Time, s", "Growth", "Peak bytes a pixel", "SQP iterations", "Linear iterations", "Converged"
    )
    previous = None
    for size in (128, 256, 512, 1024, 2048):
        seconds, *rest = in_new_process(measure_scene, *in_new_process(scene, size))
        row(f"{size}²", f"{seconds:.2f}", f"{seconds / previous:.1f}" if previous else "", *rest)
        previous = seconds


def restarts():
    table("Pair", "λ: 0 → 0.5", "0 → 1", "1 → 2", "1 → 10", "Largest excess of energy")
    for name in data.ORDINARY:
        pair, ratios, excess = data.pair(name), [], []
        for old, new in ((0, 0.5), (0, 1), (1, 2), (1, 10)):
            earlier = register(*pair, lam=old)
            (cold_time, cold), (warm_time, warm) = (
                timed(1, *pair, lam=new, initial=each) for each in (None, earlier)
            )
            ratios.append(f"{warm_time / cold_time:.2f}")
            excess.append(warm.energy / cold.energy - 1 if warm.converged else np.nan)
        row(name, *ratios, f"{np.max(excess):+.2%}")


def energies():
    table("Pair", "Energy", "Long run", "Its iterations", "Excess")
    for name in data.ORDINARY | data.HARD:
        pair = data.pair(name)
        # The long run goes on until a step moves the energy 200 times less than the default allows.
        patient = replace(DEFAULTS, stationarity=DEFAULTS.stationarity / 200, slow_shrink=1.05)
        *_, last = Run(*pair, Options(tolerance=1e-8, max_iterations=300), settings=patient)
        long = last.result
        energy = register(*pair).energy
        note = "" if long.converged else ", not converged"
        row(
            name,
            f"{energy:.5g}",
            f"{long.energy:.5g}{note}",
            long.history[-1].iteration,
            f"{energy / long.energy - 1:+.2%}",
        )


def compilation():
    table("Dimensions", "First process, s", "Later processes, s")
    with tempfile.TemporaryDirectory() as cache:
        for ndim in (2, 3):
            code = (
                "import time; from napari_massreg.registration import warm_up; "
                f"start = time.perf_counter(); warm_up({ndim}); print(f'{{time.perf_counter() - start:.1f}}')"
            )
            environment = os.environ | {"NUMBA_CACHE_DIR": f"{cache}/{ndim}"}
            row(
                ndim,
                *(
                    subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip()
                    for _ in range(2)
                ),
            )


SECTIONS = {
    "ordinary": lambda: against_peers(data.ORDINARY),
    "hard": lambda: against_peers(data.HARD),
    "volumes": lambda: against_peers(data.VOLUMES),
    "scaling": scaling,
    "restarts": restarts,
    "energies": energies,
    "compilation": compilation,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="|".join(SECTIONS))
    chosen = parser.parse_args().sections or SECTIONS
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}")
    print(f"{platform.platform()}, {os.cpu_count()} cores")
    for section in chosen:
        SECTIONS[section]()
