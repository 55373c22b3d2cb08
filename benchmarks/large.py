"""Register large images by the whole command, and measure its time, its memory and its error.

    python benchmarks/large.py [lung] [elastix] [speckle] [scaling] [volume] [--folder PATH]

Run nothing beside it. The images and outputs take about 5 GB in the folder, which is temporary by default.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import data
import numpy as np
from scipy import ndimage

from napari_massreg import Deformation
from napari_massreg.deformation import displacement_in

LUNGS = (120, 512, 512), (303, 384, 266)  # 31 million voxels: as a scanner has them, and evenly enlarged
SPECKLE, SCALING = 6000, (2100, 6640)  # pixels along a side; the second pair differs tenfold in pixels
VOLUME = 208  # voxels along a side
RIPPLE, WAVELENGTH = 0.8, 80.0  # pixels
BAND = 3_000_000  # pixels that are made, or scored, at once
BORDER = 20  # pixels, in which the drift takes the speckle out of view


@dataclass
class Cost:
    seconds: float
    processor_seconds: float
    gigabytes: float  # the peak of the resident memory

    def __str__(self):
        return f"{self.seconds:.0f} s, {self.processor_seconds:.0f} processor s, {self.gigabytes:.2f} GB"


def measured(*command):
    """Run a command from a new, small process, since a child's peak memory starts at its parent's."""
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr); "
        "used = resource.getrusage(resource.RUSAGE_CHILDREN); "
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
    )
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", script, *map(str, command)], stdout=subprocess.PIPE, check=True
    )
    processor_seconds, peak = map(float, done.stdout.split())
    return Cost(
        time.perf_counter() - start, processor_seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def registered(paths, output):
    """The cost of ``massreg register``, its deformation, and its verdict."""
    shutil.rmtree(output, ignore_errors=True)
    command = (
        sys.executable,
        "-m",
        "napari_massreg.cli",
        "register",
        *paths,
        "-o",
        output,
        "--preset",
        "track",
    )
    cost, report = measured(*command, "--quiet"), json.loads((output / "report.json").read_bytes())
    verdict = f"{report['status']}, {len(report['doubts'])} doubts"
    return cost, Deformation.load(output / "deformation.massreg"), verdict


def lung_files(folder, shape=None):
    """The lung as NIfTI, enlarged to ``shape``; and a function that gives a map's landmark error."""
    import SimpleITK

    found = data.arrays("lung")
    shape = shape or found["reference"].shape
    zoom = np.divide(shape, found["reference"].shape)
    spacing, paths = found["spacing"] / zoom, []
    for name in ("reference", "template"):
        paths.append(path := folder / f"lung-{shape[0]}-{name}.nii")
        if not path.exists():
            values = ndimage.zoom(found[name], zoom, order=1, mode="nearest", grid_mode=True)
            image = SimpleITK.GetImageFromArray(values)
            image.SetSpacing(spacing[::-1].tolist())
            SimpleITK.WriteImage(image, path)
    points, wanted = ((found[f"{name}_points"] + 0.5) * zoom - 0.5 for name in ("reference", "template"))
    return paths, lambda map: np.linalg.norm((map.to_template(points) - wanted) * spacing, axis=1)


def lung(folder):
    for shape in (None, *LUNGS):
        paths, errors = lung_files(folder, shape)
        cost, deformation, verdict = registered(paths, folder / "lung")
        missed = errors(deformation)
        print(
            f"lung {deformation.shape}: {cost}; {missed.mean():.3f} mm, worst {missed.max():.1f}; {verdict}"
        )


def elastix(folder):
    """Its default maps, as in accuracy.py, from the same files to a warped image."""
    script = """
import sys, itk
fixed, moving = (itk.imread(path, itk.F) for path in sys.argv[1:3])
for image in (fixed, moving):
    image.SetSpacing([step / min(image.GetSpacing()) for step in image.GetSpacing()])
maps = itk.ParameterObject.New()
maps.AddParameterMap(maps.GetDefaultParameterMap("affine", 4))
maps.AddParameterMap(maps.GetDefaultParameterMap("bspline", 4, 16.0))
warped, _ = itk.elastix_registration_method(fixed, moving, parameter_object=maps, log_to_console=False)
itk.imwrite(warped, sys.argv[3])
"""
    paths, _ = lung_files(folder, LUNGS[0])
    print(
        f"elastix on the large lung: {measured(sys.executable, '-c', script, *paths, folder / 'elastix.nii')}"
    )


def motion(*at):
    """A drift, a slight shear, and a ripple of each component along the next axis."""
    drifts = (6.3 + 0.001 * at[1], -4.6, 2.2)
    phases = [2 * np.pi * each / WAVELENGTH for each in (*at[1:], at[0])]
    return np.array(
        np.broadcast_arrays(*(drifts[k] + RIPPLE * np.sin(each) for k, each in enumerate(phases)))
    )


def bands(size, ndim, border=0):
    """Windows that hold all pixels but those of the ``border``."""
    rows, rest = max(BAND // size ** (ndim - 1), 1), [slice(border, size - border)] * (ndim - 1)
    return [
        (slice(start, min(start + rows, size - border)), *rest)
        for start in range(border, size - border, rows)
    ]


def speckle_files(folder, size, ndim=2):
    """Grains of about 3 pixels, with noise of 5% of their contrast, in two tiled TIFF files of 16 bits."""
    import tifffile

    paths = [folder / f"speckle-{size}-{name}.tif" for name in ("reference", "template")]
    if not paths[1].exists():
        rng = np.random.default_rng(0)
        scene = ndimage.gaussian_filter(rng.standard_normal((size + 2 * BORDER,) * ndim, np.float32), 1.3)
        scene = 2000 + 400 * scene / scene.std()
        spline, reference = (
            ndimage.spline_filter(scene, output=np.float32),
            np.empty((size,) * ndim, np.float32),
        )
        for window in bands(size, ndim):
            at = np.mgrid[window]
            reference[window] = ndimage.map_coordinates(spline, at + motion(*at) + BORDER, prefilter=False)
        for path, image in zip(paths, (reference, scene[(slice(BORDER, -BORDER),) * ndim]), strict=True):
            noisy = (image + 20 * rng.standard_normal(image.shape, np.float32)).clip(0).round()
            tifffile.imwrite(path, noisy.astype(np.uint16), tile=(256, 256), metadata={"axes": "ZYX"[-ndim:]})
    return paths


def speckle_errors(deformation):
    """The mean error and the largest, over all pixels but the border. Block edges are among them."""
    size, ndim, total, worst = deformation.shape[0], len(deformation.shape), 0.0, 0.0
    for window in bands(size, ndim, BORDER):
        errors = np.linalg.norm(displacement_in(deformation, window) - motion(*np.ogrid[window]), axis=0)
        total, worst = total + errors.sum(), max(worst, errors.max())
    return total / (size - 2 * BORDER) ** ndim, worst


def speckle(folder, size=SPECKLE, ndim=2):
    cost, deformation, verdict = registered(speckle_files(folder, size, ndim), folder / "speckle")
    mean, worst = speckle_errors(deformation)
    print(f"speckle {deformation.shape}: {cost}; {mean:.4f} px, worst {worst:.3f}; {verdict}")
    return cost


def volume(folder):
    """Unlike the enlarged lung, it has detail at the voxel's scale, so that no level is skipped."""
    speckle(folder, VOLUME, 3)


def scaling(folder):
    small, large = (speckle(folder, size) for size in SCALING)
    print(
        f"{(SCALING[1] / SCALING[0]) ** 2:.1f} times the pixels: {large.seconds / small.seconds:.1f} "
        f"times the time, {large.gigabytes / small.gigabytes:.2f} times the memory"
    )


PARTS = {part.__name__: part for part in (lung, elastix, speckle, scaling, volume)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[[], *PARTS])
    parser.add_argument("--folder", type=Path, help="keep the images here, for the next run")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as temporary:
        for name in arguments.parts or PARTS:
            PARTS[name](arguments.folder or Path(temporary))
