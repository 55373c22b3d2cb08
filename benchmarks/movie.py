"""The figures of docs/movie.md. Name parts to run only those; the peers' motions are kept in build/movie."""

import argparse
import hashlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import data
import movie_cases as cases
import numpy as np
import tifffile
from scipy import ndimage
from skimage import color
from skimage import data as pictures

from napari_massreg import register_series
from napari_massreg.samples.simulation import motion_error, simulate
from napari_massreg.workflows.movie import kind_of

SEED = 100  # the method was tuned on seeds 0 and 1
DOSES = [(0.3, 100), (1, 40), (2, 200), (10, 100), (50, 40)]  # photons in a pixel, and frames
PEERS = ["suite2p", "pyflowreg", "wide flow"]
PEER_SCRIPT = Path(__file__).with_name("movie_peers.py")
# A child's peak starts at its parent's, so a small process stands between this one and the command.
PEAK_OF_CHILD = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
KEPT = Path(__file__).parents[1] / "build" / "movie"


def real_movie():
    return np.load(data.folder() / "movies/sima_2dt.npz")["series"]


IMAGES = {
    "cortex": lambda: np.load(data.folder() / "movies/cortex_mean_2d.npz")["image"],
    "hippocampus": lambda: real_movie().mean(axis=0),
    "Drosophila": lambda: data.pair("Drosophila")[0],
    "colon": lambda: 1 - color.rgb2gray(pictures.immunohistochemistry()),
}


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float | np.floating) else str(c) for c in cells) + " |",
        flush=True,
    )


def motions(result):
    still = np.zeros((result.valid.ndim, *result.valid.shape))
    return np.float32([still if each is None else each.displacement for each in result.deformations])


def peers_motions(frames, flags, names=PEERS):
    path = KEPT / f"{hashlib.sha256(frames.tobytes()).hexdigest()[:16]}.npy"
    if not all(path.with_suffix(f".{name}.npy").exists() for name in names):
        KEPT.mkdir(parents=True, exist_ok=True)
        np.save(path, frames)
        subprocess.run([flags.peers, PEER_SCRIPT, "motion", path], check=True, capture_output=True)
    return {name: np.float32(np.load(path.with_suffix(f".{name}.npy"))) for name in names}


def accuracy(flags):
    row(
        "Image",
        "Photons",
        "Frames",
        "Uncorrected",
        *PEERS,
        "movie",
        "Over the best peer",
        "Flicker",
        "Doubted",
    )
    ratios = []
    for i, name in enumerate(IMAGES):
        for k, (photons, frames) in enumerate(DOSES):
            if name not in (flags.images or IMAGES) or photons not in (flags.photons or [photons]):
                continue
            movie = simulate(IMAGES[name](), frames, photons=photons, seed=SEED + 10 * i + k)
            result = register_series(movie.frames, preset="movie")
            found = [0 * movie.displacement, *peers_motions(movie.frames, flags).values(), motions(result)]
            errors = [motion_error(each, movie.displacement).mean() for each in found]
            ratios += [errors[-1] / min(errors[1:-1])] * (photons >= 1)
            doubted = sum(bool(frame.doubts) for frame in result.frames)
            row(
                name,
                photons,
                frames,
                *errors,
                errors[-1] / min(errors[1:-1]),
                cases.flicker(result.warped, movie),
                doubted,
            )
    if ratios:
        print(f"From 1 photon on, the median ratio is {np.median(ratios):.2f}; the worst {max(ratios):.2f}.")


def split_row_score(odd, displacement):
    """Warp the odd rows by the even rows' motion, blur, and correlate each frame with the others' sum."""
    grid = np.indices(odd.shape[1:])
    moved = [
        ndimage.map_coordinates(f, grid + u, order=1, mode="nearest")
        for f, u in zip(np.float64(odd), displacement, strict=True)
    ]
    moved = ndimage.gaussian_filter(moved, (0, 1, 1))[:, 12:-12, 12:-12].reshape(len(odd), -1)
    return np.mean([np.corrcoef(frame, moved.sum(axis=0) - frame)[0, 1] for frame in moved])


def real(flags):
    even, odd = np.ascontiguousarray(real_movie()[:, ::2]), real_movie()[:, 1::2]
    results = [register_series(frames, preset="movie") for frames in (even, real_movie())]
    found = {"uncorrected": 0 * motions(results[0]), **peers_motions(even, flags, [*PEERS, "rigid"])}
    for name, displacement in (found | {"movie": motions(results[0])}).items():
        row(name, f"{split_row_score(odd, displacement):.4f}")
    print("Of the even rows, and of all:", *results)


def artefacts(flags):
    row(
        "Artefact",
        "Error",
        "Over the clean movie's, at worst",
        "Frames over 0.5 px",
        "Of those, not doubted",
        "Doubted",
    )
    movies = [simulate(IMAGES[name](), 40, 192, 20.0, seed=SEED + i) for i, name in enumerate(IMAGES)]
    inside = np.hypot(*(np.indices((160, 160)) - 79.5)) < 80  # what the round crop leaves
    clean = None
    for name in cases.ARTEFACTS:
        results = [register_series(cases.with_artefact(m.frames, name, SEED), preset="movie") for m in movies]
        pairs = zip(results, movies, strict=True)
        errors = np.array(
            [motion_error(motions(r), m.displacement)[:, inside].mean(axis=1) for r, m in pairs]
        )
        doubted = np.array([[bool(frame.doubts) for frame in result.frames] for result in results])
        clean = errors.mean(axis=1) if clean is None else clean
        off = errors > 0.5
        row(
            name,
            errors.mean(),
            max(errors.mean(axis=1) / clean),
            off.sum(),
            (off & ~doubted).sum(),
            doubted.sum(),
        )
    result = register_series(cases.cells_in_turn(SEED), preset="movie")
    row("cells that fire in turn", np.linalg.norm(motions(result), axis=1).mean())
    courses = {
        "drift of a third": np.linspace(-24, 24, 40),
        "jump of a third": 24 * np.sign(np.arange(40) - 19.5),
    }
    for name, course in courses.items():
        offsets = np.round(course[:, None] * [1, -1]).astype(int)
        frames, true = cases.shifted(IMAGES["cortex"](), offsets, 144, 20.0, SEED)
        row(name, motion_error(motions(register_series(frames, preset="movie")), true).mean())


def pet(flags):
    row("Gates", "Counts in a gate", "Kind", "Worst amount before", "Worst after", "In the sum")
    for shape, counts in (((64, 64), 1e6), ((40, 48, 48), 1e7), ((40, 48, 48), 2e6)):
        gates, labels, amounts = cases.gated_pet(SEED, shape, counts=counts)
        result = register_series(gates, preset="movie")
        sets = (gates, result.warped, [result.mean])
        off = [[ndimage.sum_labels(gate, labels, [1, 2]) / amounts - 1 for gate in each] for each in sets]
        row(gates.shape, f"{counts:g}", kind_of(result), *(f"{np.abs(each).max():.1%}" for each in off))


def strain(flags):
    frames, true, gauge = cases.stretched_bar(SEED)
    errors = np.linalg.norm(motions(register_series(frames, preset="track")) - true, axis=1)[:, gauge]
    print(f"The stretched bar's worst frame is {errors.mean(axis=1).max():.3f} px off.")


def timed_command(movie, folder):
    """Seconds, peak bytes and the folder's bytes."""
    words = [
        sys.executable,
        "-m",
        "napari_massreg.cli",
        "series",
        movie,
        "-o",
        folder,
        "--preset",
        "movie",
        "--quiet",
    ]
    start = time.perf_counter()
    peak = 1024 * int(subprocess.check_output([sys.executable, "-c", PEAK_OF_CHILD, *words]))
    return time.perf_counter() - start, peak, sum(path.stat().st_size for path in folder.rglob("*"))


def speed(flags):
    """The command on a TIFF, beside suite2p's registration alone. Run nothing beside it."""
    rng, count = np.random.default_rng(SEED), flags.frames
    bright = simulate(IMAGES["cortex"](), min(count // 10, 100), 512, 200.0, seed=SEED).frames / 40
    there_and_back = np.concatenate([bright, bright[::-1]])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frames = np.lib.format.open_memmap(folder / "movie.npy", "w+", np.uint16, (count, 512, 512))
        for t in range(count):
            frames[t] = 100 * rng.poisson(there_and_back[t % len(there_and_back)])
        for stem, part in (("first", frames[:8]), ("short", frames[: count // 10]), ("long", frames)):
            tifffile.imwrite(folder / f"{stem}.tif", part, imagej=True, metadata={"axes": "TYX"})
        # The first run compiles.
        _, short, (seconds, peak, size) = (
            timed_command(folder / f"{s}.tif", folder / s) for s in ("first", "short", "long")
        )
        print(f"{count} frames take {seconds:.1f} s and {peak / 1e9:.2f} GB.")
        print(f"A tenth of them take {short[0]:.1f} s and {short[1] / 1e9:.2f} GB.")
        print(f"The folder is {size / (4 * frames.size):.3f} times a float32 movie.", flush=True)
        frames.flush()
        theirs = float(
            subprocess.check_output([flags.peers, PEER_SCRIPT, "time", frames.filename]).split()[-1]
        )
    print(f"That is {seconds / theirs:.2f} of suite2p's {theirs:.1f} s.")


PARTS = {part.__name__: part for part in (accuracy, real, artefacts, pet, strain, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS))
    parser.add_argument(
        "--peers", required=True, help="The Python of an environment with suite2p and pyflowreg."
    )
    parser.add_argument("--images", nargs="+", choices=list(IMAGES))
    parser.add_argument("--photons", nargs="+", type=float)
    parser.add_argument("--frames", type=int, default=2000, help="Of the timed movie.")
    flags = parser.parse_args()
    for name in flags.parts or PARTS:
        print(f"\n## {name}\n")
        PARTS[name](flags)
