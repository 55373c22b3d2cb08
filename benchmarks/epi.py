"""EPI correction beside PyHySCO: errors on simulated pairs, and agreement and time on a real one.

PyHySCO needs torch, so it lives in an environment of its own, whose Python is passed with --pyhysco.
"""

import argparse
import functools
import gzip
import hashlib
import importlib.util
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_massreg.epi import correct_epi, undistort

TEMPLATE = "nilearn/datasets/data/mni_icbm152_{}_tal_nlin_sym_09a_converted.nii.gz"
ANATOMIES = ("T1", "grey matter", "EPI")
# Movement, anatomy and signal over noise. A case's place in this list is its seed.
CASES = [
    *itertools.product(("still", "moved across"), ANATOMIES, (15, 40, 100)),
    *itertools.product(("moved anyhow",), ANATOMIES, (40,)),
    *itertools.product(("still", "moved across"), ("T1 at 2 mm",), (40,)),
    *itertools.product(("moved anyhow",), ANATOMIES, (15, 100)),
    ("moved anyhow", "T1 at 2 mm", 40),
]
# Its own entry point, timed without the import of torch.
PYHYSCO = """
import time
from scripts.pyhysco import main
start = time.perf_counter()
main()
print(time.perf_counter() - start)
"""


def data_folder():
    if "MASSREG_TEST_DATA" not in os.environ:
        sys.exit("Set MASSREG_TEST_DATA to the folder that holds truth/ (see docs/development.md).")
    return Path(os.environ["MASSREG_TEST_DATA"])


def reversed_epi(*args, **keywords):
    spec = importlib.util.spec_from_file_location("scenes", data_folder().parent / "scenes.py")
    scenes = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(scenes)
    return scenes.reversed_epi(*args, **keywords)


def real_scans():
    """The pair, its repeats and the spacing, in the axis order of a NIfTI file: phase is encoded along 1."""
    with np.load(data_folder() / "truth/epi_brain_3d.npz") as file:
        names = "reference", "template", "reference_repeat", "template_repeat"
        return *(file[name].T.astype(float) for name in names), tuple(map(float, file["spacing"][::-1]))


def mni(wheel, tissue, millimetres):
    with zipfile.ZipFile(wheel) as archive:
        image = nibabel.Nifti1Image.from_bytes(gzip.decompress(archive.read(TEMPLATE.format(tissue))))
    x, y, z = (n // millimetres for n in image.shape)
    volume = image.get_fdata()[: x * millimetres, : y * millimetres, : z * millimetres]
    return volume.reshape(x, millimetres, y, millimetres, z, millimetres).mean((1, 3, 5))


@functools.cache
def anatomy(name, wheel):
    if name == "EPI":
        scan, *_, (dx, dy, dz) = real_scans()
        return scan.reshape(64, 2, 64, 2, -1).mean((1, 3)), (2 * dx, 2 * dy, dz)
    tissue, millimetres = {"T1": ("t1", 3), "grey matter": ("gm", 3), "T1 at 2 mm": ("t1", 2)}[name]
    return mni(wheel, tissue, millimetres), (float(millimetres),) * 3


def random_movement(seed, across):
    """1 mm and 1° in random directions; ``across`` keeps the 1 mm off the phase-encoding axis."""
    step, turn = np.random.default_rng(seed).normal(size=(2, 3))
    step[1] *= not across
    return step / np.linalg.norm(step), turn / np.linalg.norm(turn)


def moved(volume, spacing, step, turn):
    rotation = Rotation.from_rotvec(turn, degrees=True).as_matrix()
    matrix, centre = rotation * spacing / np.c_[list(spacing)], (np.array(volume.shape) - 1) / 2
    offset = centre - matrix @ centre + step / spacing
    return ndimage.affine_transform(volume, matrix, offset, order=3, mode="nearest").clip(0)


def scene(volume, spacing, seed, snr, movement):
    """Last comes the error that no method avoids: half the movement along the phase encoding, in voxels."""
    up, down, shift, head = reversed_epi(volume, seed, snr=snr)
    if movement == "still":
        return up, down, shift, head, 0.0
    step, turn = random_movement(seed, across=movement == "moved across")
    return up, moved(down, spacing, step, turn), shift, head, abs(step[1]) / spacing[1] / 2


def pyhysco(python, up, down, spacing):
    """Its shift in voxels at the voxel centres, and its seconds, with its defaults."""
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{name}.nii.gz" for name in ("up", "down")]
        for file, volume in zip(files, (up, down), strict=True):
            nibabel.save(nibabel.Nifti1Image(volume.astype(np.float32), np.diag([*spacing, 1])), file)
        command = [python, "-c", PYHYSCO, *files, "2", "--correction", "jac", "--output_dir", f"{folder}/out"]
        printed = subprocess.run(command, check=True, capture_output=True, text=True, cwd=folder).stdout
        faces = nibabel.load(f"{folder}/out-EstFieldMap.nii.gz").get_fdata() / spacing[1]
    return (faces[:, 1:] + faces[:, :-1]) / 2, float(printed.split()[-1])


def cached_pyhysco(flags, up, down, spacing):
    key = hashlib.sha256(np.float32([up, down]).tobytes() + repr(spacing).encode()).hexdigest()[:16]
    path = flags.cache / f"pyhysco-{key}.npy"
    if not path.exists():
        flags.cache.mkdir(parents=True, exist_ok=True)
        np.save(path, pyhysco(flags.pyhysco, up, down, spacing)[0].astype(np.float32))
    return np.load(path)


def simulated(flags):
    columns = "Error, voxels", "PyHySCO's", "Ratio", "Unavoidable error", "Ratio without the mean errors"
    print("| Head | Anatomy | Signal / noise |", " | ".join(columns), "|\n" + "|---" * 8 + "|")
    ratios = {}
    for seed, (movement, name, snr) in enumerate(CASES):
        volume, spacing = anatomy(name, flags.nilearn)
        up, down, true, head, unavoidable = scene(volume, spacing, seed, snr, movement)
        result = correct_epi(up, down, axis=1, spacing=spacing)
        errors = [(shift - true)[head] for shift in (result.shift, cached_pyhysco(flags, up, down, spacing))]
        ours, theirs = (np.sqrt(np.mean(error**2)) for error in errors)
        centred = errors[0].std() / errors[1].std()
        ratios.setdefault(movement, []).append((ours / theirs, unavoidable / theirs, centred))
        remarks = " not converged" * (not result.converged) + "".join(f" {d.kind}?" for d in result.doubts)
        figures = f"{ours:.3f} | {theirs:.3f} | {ours / theirs:.2f}{remarks}"
        print(f"| {movement} | {name} | {snr} | {figures} | {unavoidable:.3f} | {centred:.2f} |", flush=True)
    kinds = "ratio", "ratio of the unavoidable error", "ratio without the mean errors"
    for movement, rows in ratios.items():
        for kind, found in zip(kinds, np.transpose(rows), strict=True):
            print(
                f"{movement}, {kind}: median {np.median(found):.2f}, worst {max(found):.2f}, of {len(found)}"
            )


def disagreement(shift, up, down):
    """Of two scans at equal brightness, both corrected in the same way whoever found the shift."""
    up, down = undistort(up / up.sum(), shift, 1), undistort(down / down.sum(), -shift, 1)
    return 2 * np.linalg.norm(up - down) / np.linalg.norm(up + down)


def real(flags):
    up, down, *repeats, spacing = real_scans()
    correct_epi(up[::4, ::4, ::4], down[::4, ::4, ::4], axis=1)  # loads the kernels
    start = time.perf_counter()
    shift = correct_epi(up, down, axis=1, spacing=spacing).shift
    runs = {"massreg": (shift, time.perf_counter() - start)}
    runs["PyHySCO"] = pyhysco(flags.pyhysco, up, down, spacing)
    print(f"Uncorrected, the repeats differ by {disagreement(0 * shift, *repeats):.1%}")
    for name, (shift, seconds) in runs.items():
        print(f"{name}: the repeats differ by {disagreement(shift, *repeats):.1%}; {seconds:.1f} s")
    print(f"Ratio of the times: {runs['massreg'][1] / runs['PyHySCO'][1]:.3f}")


def phantom(flags):
    """One field is measured twice, along two axes. The phantom is uniform, so only its rim shows a shift."""
    fields = {"massreg": [], "PyHySCO": []}
    for names, order in ((("PA", "AP"), (0, 1, 2)), (("RL", "LR"), (1, 0, 2))):
        paths = [data_folder() / f"truth/epi_phantom/{name}.nii" for name in names]
        up, down = (nibabel.load(path).get_fdata().mean(-1).transpose(order) for path in paths)
        seconds, spacing = (
            json.loads(paths[0].with_suffix(".json").read_text())["TotalReadoutTime"],
            (3, 3, 12),
        )
        fields["massreg"].append(
            correct_epi(up, down, axis=1, spacing=spacing).shift.transpose(order) / seconds
        )
        fields["PyHySCO"].append(cached_pyhysco(flags, up, down, spacing).transpose(order) / seconds)
    inside = up.transpose(order) > 0.5 * np.percentile(up, 90)
    for name, (first, second) in fields.items():
        print(f"{name}: the two fields differ by {np.sqrt(np.mean((first - second)[inside] ** 2)):.1f} Hz")


def main():
    parts = {part.__name__: part for part in (simulated, real, phantom)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pyhysco", required=True, type=os.path.abspath, help="a Python that has PyHySCO")
    parser.add_argument("--nilearn", required=True, type=Path, help="a nilearn wheel, for its MNI templates")
    parser.add_argument("--cache", type=Path, default=Path("build/epi"), help="keeps PyHySCO's fields")
    parser.add_argument("--only", choices=parts)
    flags = parser.parse_args()
    for name in [flags.only] if flags.only else parts:
        parts[name](flags)


if __name__ == "__main__":
    main()
