"""The time and memory of finding the true motion, beside elastix's default maps: part of `make bench`."""

import argparse
import time

import cases
import data
import numpy as np
import peers
from accuracy import kept_path, table
from motions import scene
from speed import in_new_process, peak_bytes

from napari_massreg import register
from napari_massreg.registration import warm_up


def measure(pair, preset):
    """Seconds, and the bytes for each pixel by which the process's peak grew."""
    warm_up(pair[0].ndim, "track")
    before, start = peak_bytes(), time.perf_counter()
    register(*pair, preset=preset)
    return time.perf_counter() - start, (peak_bytes() - before) / pair[0].size


def beside_elastix(names):
    def rows():
        for name in names:
            case = cases.real(name)
            peer = peers.elastix_default(*case.pair)
            np.save(kept_path(case), peer.displacement.astype(np.float32))
            for preset in ("track", "motion")[: case.reference.ndim - 1]:
                seconds, memory = in_new_process(measure, case.pair, preset)
                yield name, f"`{preset}`", seconds, peer.seconds, seconds / peer.seconds, memory

    table(["Pair", "Preset", "Seconds", "elastix", "Ratio", "Bytes a pixel"], rows())


def scaling():
    sizes, whole = (324, 1024), scene(1024)  # ten times the pixels
    found = [in_new_process(measure, [image[:size, :size] for image in whole], "track") for size in sizes]
    table(
        ["Size", "Seconds", "Bytes a pixel"],
        ((f"{size}²", *each) for size, each in zip(sizes, found, strict=True)),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", nargs="*", help="by default all, and then the scaling")
    chosen = parser.parse_args().pairs
    if chosen != ["scaling"]:
        beside_elastix(chosen or ["hands", *data.WITH_TRUTH])
    if chosen in ([], ["scaling"]):
        scaling()
