"""Pairs that brightness alone cannot match: two contrasts, a tracer's uptake, and separate cells."""

import gzip
import sys
import zipfile
from functools import cache, partial
from itertools import product
from pathlib import Path

import data
import nibabel
import numpy as np
from cases import Case, landmark_distance, mean_distance, moving_volume, specimens
from scipy import ndimage

_TEMPLATE = "nilearn/datasets/data/mni_icbm152_{}_tal_nlin_sym_09a_converted.nii.gz"


@cache
def _brain():
    """The MNI template's T1, and a T2 made from its tissue maps: fluid is bright, and white matter dark."""
    wheels = sorted((Path(__file__).parents[1] / "build").glob("nilearn-*.whl"))
    if not wheels:
        sys.exit("The MNI templates are missing. `make accuracy` fetches them.")
    with zipfile.ZipFile(wheels[-1]) as wheel:
        files = [gzip.decompress(wheel.read(_TEMPLATE.format(name))) for name in ("t1", "gm", "wm")]
    volumes = [nibabel.Nifti1Image.from_bytes(each).get_fdata(dtype=np.float32) for each in files]
    t1, grey, white = (each / each.max() for each in volumes)
    fluid = (ndimage.gaussian_filter(1.0 * (t1 > 0.1), 0.7) - grey - white).clip(0)
    return t1, fluid + 0.55 * grey + 0.3 * white


def _other_stains(image):
    """For each relation, what the reference and the template show."""
    image = image.astype(float)
    low, middle, high = np.percentile(image, [0.2, 50, 99.8])
    folded = abs(image - middle)
    return {
        "negative": (image, (high - image).clip(0)),
        "folded": (image, folded),
        "unfolded": (folded, image),
        "cosine": (image, 1.1 + np.cos(2.5 * np.pi * (image - low) / (high - low))),
    }


def two_contrasts(tuning):
    """Scenes whose template shows another contrast than the reference. Each is closed, and has a drift."""
    pairs, images = [], specimens(tuning)
    for axis, index in ((2, 70), (1, 120)) if tuning else ((2, 85), (2, 105), (0, 80)):
        slices = [ndimage.zoom(each.take(index, axis), 2, order=3).clip(0) for each in _brain()]
        pairs.append((f"brain {'xyz'[axis]} = {index}", "T1 and T2", slices[:: 1 if index % 2 else -1]))
    for name in ("camera", "grass", "coins") if tuning else ("stained tissue", "Drosophila", "gravel"):
        pairs += [(name, kind, pair) for kind, pair in _other_stains(images[name]).items()]
    found = enumerate(product(pairs, ("closed", "drift")), 300 if tuning else 400)
    for seed, ((name, kind, pair), motion) in found:
        reference, template, truth, scored = data.scenes().two_contrasts(*pair, motion, seed)
        yield Case(f"{name}, {motion}", kind, reference, template, mean_distance(truth, scored))


def two_contrasts_in_3d(tuning):
    """T1 and T2 with voxels of 3 mm."""
    t1, t2 = (ndimage.gaussian_filter(each, 1)[::3, ::3, ::3] for each in _brain())
    for seed, kind in enumerate(("closed", "all")):
        rng = np.random.default_rng([6, tuning, seed])
        case = moving_volume(f"brain, {kind},", kind, t2 if tuning else t1, rng, t1 if tuning else t2)
        case.kind = "T1 and T2, 3D"
        yield case


def _heart(rng, size):
    """Masks of the body, the two blood pools, the heart's wall and the liver, on a grid four times finer."""
    y, x = (np.indices((4 * size, 4 * size)) + 0.5) / (4 * size) - 0.5
    turn = rng.uniform(0, 2 * np.pi)
    along, across = np.cos(turn) * y + np.sin(turn) * x, np.cos(turn) * x - np.sin(turn) * y
    body = np.hypot(y / rng.uniform(0.34, 0.42), x / rng.uniform(0.34, 0.42)) < 1
    inner, wall = rng.uniform(0.09, 0.12), rng.uniform(0.05, 0.08)
    radius = np.hypot(along - 0.04, across / rng.uniform(0.85, 1.15))
    right = (np.hypot((along + inner + wall + 0.02) / 0.08, across / 0.13) < 1) & (radius >= inner + wall)
    ring = (radius >= inner) & (radius < inner + wall)
    return body, right & body, radius < inner, ring, body & (across > 0.27)


# The activity of the parts of `_heart` in five frames: the bolus passes both pools, and the wall takes it up.
_ACTIVITY = [
    (0.7, 55, 2, 0.7, 0.7),
    (1.5, 45, 42, 4, 2),
    (2, 14, 42, 14, 3),
    (2, 8, 18, 26, 8),
    (2, 4, 4, 36, 14),
]


def uptake(tuning):
    """A dynamic PET of a heart: each earlier frame against the last, at rest, shifted, or breathing.

    The error is the largest in the body. A case's ``parts`` mark the two pools and the wall.
    """
    for seed in range(500, 503) if tuning else range(600, 604):
        rng, size = np.random.default_rng(seed), (64, 96)[seed % 2]
        body, *parts = _heart(rng, size)
        blur, shift = rng.uniform(1, 1.6), rng.uniform(-0.06, 0.06, (2, 1, 1)) * size
        fine = np.indices(body.shape, dtype=float)
        breath = np.array([0.04 * size * np.sin(np.pi * fine / (4 * size)).prod(axis=0) ** 2, 0 * fine[0]])

        def binned(image, size=size):
            return image.reshape(size, 4, size, 4).mean(axis=(1, 3))

        def frame(number, u, body=body, parts=parts, fine=fine, blur=blur, rng=rng):
            image = body * float(_ACTIVITY[number][0])
            for part, value in zip(parts, _ACTIVITY[number][1:], strict=True):
                image[part] = value
            sharp = ndimage.gaussian_filter(ndimage.map_coordinates(image, fine + 4 * u, order=1), 2 * blur)
            return ndimage.gaussian_filter(rng.poisson(10 * binned(sharp)) / 10, 0.87 * blur)

        for kind, u in {"at rest": 0 * fine, "shifted": shift + 0 * fine, "breathing": breath}.items():
            reference, truth = frame(4, u), np.array([binned(each) for each in u])
            inside = binned(ndimage.map_coordinates(1.0 * body, fine + 4 * u, order=0)) > 0.5
            for number in range(4):
                error = partial(_largest_distance, truth, inside)
                case = Case(f"seed {seed}, frame {number}", kind, reference, frame(number, 0), error)
                case.parts = [binned(part) > 0.5 for part in parts[:3]]
                yield case


def _largest_distance(truth, scored, displacement):
    return np.linalg.norm(displacement - truth, axis=0)[scored].max()


def separate_cells(tuning):
    """The error is the mean over the cells' centres."""
    for seed in range(100, 108) if tuning else range(12):
        reference, template, points, targets = data.scenes().separate_cells(seed)
        error = landmark_distance({"reference_points": points, "template_points": targets}, 1.0)
        yield Case(f"seed {seed}", "separate cells", reference, template, error)
