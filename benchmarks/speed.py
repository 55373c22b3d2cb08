"""Time and memory beside elastix and ANTs, in one run: `make bench`. Name sections to run only those."""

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
import hard_pairs
import numpy as np
import peers
from motions import scene

from napari_massreg import Deformation, Options, register
from napari_massreg.exact.settings import DEFAULTS
from napari_massreg.registration import warm_up
from napari_massreg.run import Run

PEERS = {"elastix": peers.elastix, "ANTs": peers.ants_syn}
# On one thread, processor time stands in for the clock, and other load disturbs it less.
CLOCK = time.process_time if os.environ.get("NUMBA_NUM_THREADS") == "1" else time.perf_counter


def in_new_process(function, *args):
    """So that the peak memory is the call's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_bytes():
    if sys.platform == "linux":  # where `getrusage` would count the parent's peak too
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def timed(repeats, *args, **options):
    """The median time of `register`, and its result."""
    seconds = []
    for _ in range(repeats):
        result = None  # or it would count towards the next run's memory
        start = CLOCK()
        result = register(*args, **options)
        seconds.append(CLOCK() - start)
    return statistics.median(seconds), result


def table(*columns):
    print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def effort(result):
    finest = [record.linear_iterations for record in result.history if record.level == 0]
    return f"{sum(finest)} in {len(finest)}" + ("" if result.converged else ", not converged")


def against_peers(pairs, flags, repeats=1):
    others = [method for method in flags.also if method != "ANTs" or peers.has_ants()]
    ours = "exact, s", "Ratio", "Iterations", "Energy", "Residual", "Folds"
    table("Pair", "Size", "elastix, s", "Its folds", *ours, *(f"{method}: ratio" for method in others))
    ratios = []
    for name, pair in pairs:
        warm_up(pair[0].ndim)
        seconds, result = timed(repeats, *pair)
        try:
            peer = peers.elastix(*pair)
        except RuntimeError:
            unit, folds = np.nan, "it failed"
        else:
            unit, folds = peer.seconds, Deformation.from_displacement(peer.displacement, pair[2]).folded.sum()
        ratios.append(seconds / unit)
        more = (
            PEERS[each](*pair).seconds if each in PEERS else timed(1, *pair, preset=each)[0]
            for each in others
        )
        row(
            name,
            "×".join(map(str, pair[0].shape)),
            f"{unit:.1f}",
            folds,
            f"{seconds:.2f}",
            f"{ratios[-1]:.2f}",
            effort(result),
            f"{result.energy:.0f}",
            f"{result.residual:.0e}",
            result.deformation.folded.sum(),
            *(f"{each / unit:.2f}" for each in more),
        )
    median, most, worst = np.nanpercentile(ratios, [50, 90, 100])
    print(f"\nRatio of the exact match: median {median:.2f}, nine in ten {most:.2f}, worst {worst:.2f}")


def real(names):
    return ((name, data.pair(name)) for name in names)


def generated(names):
    return ((name, hard_pairs.pair(name)) for name in names)


def lame_ratios(flags):
    ratios = (100, 1e4)
    table(
        "Pair",
        "λ = 0, s",
        "Iterations",
        *(f"{lam:g}: {what}" for lam in ratios for what in ("time", "iterations")),
    )
    for name, pair in real([*data.ORDINARY, "PET volume"]):
        warm_up(pair[0].ndim)
        base, result = timed(3, *pair)
        cells = [f"{base:.2f}", effort(result)]
        for lam in ratios:
            seconds, result = timed(1, *pair, lam=lam)
            cells += [f"{seconds / base:.1f} ×", effort(result)]
        row(name, *cells)


def measure_scene(reference, template):
    warm_up(2)
    seconds, result = timed(3 if reference.size < 1e5 else 1, reference, template)
    return seconds, f"{peak_bytes() / reference.size:.0f}", effort(result)


def scaling(flags):
    table("Size", "Time, s", "Growth", "Peak bytes a pixel", "Iterations")
    previous = None
    for size in (size for size in (256, 512, 1024, 2048) if size <= flags.largest):
        seconds, *rest = in_new_process(measure_scene, *scene(size))
        row(f"{size}²", f"{seconds:.2f}", f"{seconds / previous:.1f}" if previous else "", *rest)
        previous = seconds


def restarts(flags):
    table("Pair", "λ: 0 → 1", "1 → 10", "Largest excess of energy")
    warm_up(2)
    for name, pair in real(data.ORDINARY):
        earlier, ratios, excess = register(*pair), [], []
        for lam in (1, 10):
            (cold_time, cold), (warm_time, warm) = (
                timed(1, *pair, lam=lam, initial=each) for each in (None, earlier)
            )
            ratios.append(f"{warm_time / cold_time:.2f}")
            excess.append(warm.energy / cold.energy - 1 if warm.converged else np.nan)
            earlier = cold
        row(name, *ratios, f"{np.max(excess):+.2%}")


def energies(flags):
    table("Pair", "Energy", "Long run", "Its iterations", "Excess")
    # The long run goes on until a step moves the energy 200 times less than the default allows.
    patient = replace(
        DEFAULTS,
        stationarity=DEFAULTS.stationarity / 200,
        lagging_shrink=(2.5, 1.05),
        soft_steps=300,
        least_epsilon=1e-6,
    )
    for name, pair in real(data.ORDINARY | data.HARD):
        *_, last = Run(*pair, Options(tolerance=1e-8, max_iterations=300), settings=patient)
        energy, long = register(*pair).energy, last.result
        row(name, f"{energy:.5g}", f"{long.energy:.5g}", effort(long), f"{energy / long.energy - 1:+.2%}")


def compilation(flags):
    def seconds(ndim, cache):
        code = (
            "import time; from napari_massreg.registration import warm_up; "
            f"start = time.process_time(); warm_up({ndim}); print(time.process_time() - start)"
        )
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        return float(subprocess.check_output([sys.executable, "-c", code], env=environment))

    table("Dimensions", "First process, s", "Later processes, s")
    for ndim in (2, 3):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = seconds(ndim, cache), seconds(ndim, cache)
        row(ndim, f"{cold:.1f}", f"{warm:.1f}")


SECTIONS = {
    "ordinary": lambda flags: against_peers(real(data.ORDINARY), flags, repeats=3),
    "hard": lambda flags: against_peers(real(data.HARD), flags),
    "volumes": lambda flags: against_peers(real(data.VOLUMES), flags),
    "generated": lambda flags: against_peers(generated(hard_pairs.PAIRS), flags),
    "on-black": lambda flags: against_peers(generated(hard_pairs.ON_BLACK), flags),
    "held-out": lambda flags: against_peers(generated(hard_pairs.HELD_OUT), flags),
    "lame": lame_ratios,
    "scaling": scaling,
    "restarts": restarts,
    "energies": energies,
    "compilation": compilation,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="|".join(SECTIONS))
    parser.add_argument(
        "--also", nargs="*", default=[], choices=["motion", "track", "ANTs"], help="time these too"
    )
    parser.add_argument("--largest", type=int, default=2048, help="the side of the largest scene")
    flags = parser.parse_args()
    if unknown := set(flags.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}")
    print(f"{platform.platform()}, {os.cpu_count()} cores")
    for section in flags.sections or SECTIONS:
        SECTIONS[section](flags)
