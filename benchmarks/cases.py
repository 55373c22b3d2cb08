"""Pairs whose true motion is known, each with its own measure of error."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import data
import numpy as np
import skimage
from motions import FAMILIES, NOISES, known_pair, mean_error
from scipy import ndimage


@dataclass
class Case:
    name: str
    kind: str
    reference: np.ndarray
    template: np.ndarray
    error: Callable[[np.ndarray], float]  # of a displacement in pixels
    spacing: tuple[float, ...] = (1.0, 1.0)

    @property
    def pair(self):
        return self.reference, self.template, self.spacing

    @property
    def initial_error(self):
        return self.error(np.zeros((self.reference.ndim, *self.reference.shape)))


def _grey(image):
    return skimage.color.rgb2gray(image[..., :3])


def mean_distance(truth, scored):
    return lambda displacement: np.linalg.norm(displacement - truth, axis=0)[scored].mean()


def specimens(tuning):
    """Large images for the scenes. Constants were chosen on those of ``tuning`` alone."""
    if tuning:
        return {
            "grass": skimage.data.grass(),
            "camera": skimage.data.camera(),
            "coins": skimage.data.coins(),
            "galaxies": _grey(skimage.data.hubble_deep_field())[:600, :600],
            "brain": ndimage.zoom(data.pair("two brains")[0].astype(float), 2, order=3).clip(0),
            "moon": skimage.data.moon(),
            "cell": skimage.data.cell(),
            "clock": skimage.data.clock(),
            "page": skimage.data.page(),
            "phantom": skimage.data.shepp_logan_phantom() + 0.02,
            "head slice": data.picture("VisibleWomanHeadSlice.png")[..., 0],
        }
    nuclei = data.picture("0_1_N_G.png")[200:840, 300:940].astype(float)
    return {
        "Drosophila": data.pair("Drosophila")[0],
        "stained tissue": 1 - _grey(skimage.data.immunohistochemistry()),
        "gravel": skimage.data.gravel(),
        "nuclei": nuclei - nuclei.min(),
        "retina": skimage.data.retina()[400:1000, 200:800, 1],
        "head CT": (data.picture("CT_2D_head_fixed.mha") + 1000.0).clip(0),
        "brick": skimage.data.brick(),
    }


def scene_seeds(tuning):
    """Each specimen's image and seed."""
    found = enumerate(specimens(tuning).items(), 100 if tuning else 200)
    return {name: (image.astype(float), seed) for seed, (name, image) in found}


def scenes(tuning):
    """A window onto a moving specimen, with drift, bleaching and the like."""
    module = data.scenes()
    for (name, (image, seed)), kind in product(scene_seeds(tuning).items(), module.KINDS):
        reference, template, truth, scored = module.scene(image, kind, seed)
        yield Case(name, kind, reference, template, mean_distance(truth, scored))


def stains(tuning):
    """Scenes with three channels along axis 0: a stain, one that marks all the rest, and pure noise."""
    for (name, (image, seed)), kind in product(scene_seeds(tuning).items(), ("closed", "all")):
        negative = (np.percentile(image, 99.8) - image).clip(0)
        first, second = (data.scenes().scene(each, kind, seed) for each in (image, negative))
        noise = np.random.default_rng([5, seed]).poisson(400, (2, *first[0].shape))
        pair = (np.array([first[k], second[k], noise[k]]) for k in range(2))
        yield Case(name, kind, *pair, mean_distance(first[2], first[3] | second[3]))


def volumes(tuning):
    """Small volumes that move by 5%; "all" adds a drift, a stretch, bleaching and an offset."""
    lung, liver = (data.arrays(name)["reference"] for name in ("lung", "liver"))
    found = {
        "EPI": data.pair("EPI volume")[0][6:54, ::3, ::3],
        "lung": lung[40:84, 50:94, 10:54].clip(-1000) + 1000,
    }
    found = {"liver": liver[:, 60:110, 60:110]} if tuning else found
    for seed, ((name, volume), kind) in enumerate(product(found.items(), ("closed", "all"))):
        yield moving_volume(
            name, kind, volume / np.percentile(volume, 99.8), np.random.default_rng([4, tuning, seed])
        )


def moving_volume(name, kind, whole, rng, other=None):
    """The template shows ``other``, if that is given."""
    along, margin = (3, 1, 1, 1), np.array(whole.shape) // 8
    shape = whole.shape - 2 * margin
    at, size = np.indices(shape) + margin.reshape(along), shape.reshape(along)
    x = (np.indices(shape) + 0.5) / size

    def bump(width):
        return np.exp(-np.square(x - rng.uniform(0.3, 0.7, along)).sum(axis=0) / width**2)

    truth = sum(rng.normal(size=along) * bump(0.3) for _ in range(4)) * np.sin(np.pi * x).prod(axis=0)
    truth *= 0.05 * shape.max() / np.linalg.norm(truth, axis=0).max()
    gain, offset = 1, 0
    if kind == "all":
        truth += size * (rng.uniform(-0.06, 0.06, along) + np.reshape([0.08, -0.03, 0.04], along) * (x - 0.5))
        gain, offset = 0.9 - 0.4 * bump(0.4), 200
    volume = np.linalg.det(np.moveaxis([np.gradient(each) for each in at + truth], (0, 1), (-2, -1)))
    reference = volume * ndimage.map_coordinates(whole, at + truth, order=5, mode="reflect").clip(0)
    template = (whole if other is None else other)[tuple(at)]
    pair = [rng.poisson(400 * each) + offset for each in (gain * reference, template)]
    scored = (reference > 0.15) & (abs(x + truth / size - 0.5) < 0.5).all(axis=0)
    return Case(f"{name} volume", kind, *pair, mean_distance(truth, scored), (1.0, 1.0, 1.0))


def closed_images(tuning):
    if tuning:
        halved = data.pair("two brains")[0].reshape(128, 2, 128, 2).mean(axis=(1, 3))
        return {"BrainWeb": data.pair("BrainWeb")[0], "brain": halved, "rat lung": data.pair("rat lung")[0]}
    found = {name: data.pair(name)[0] for name in ("grey matter", "EPI", "hands")}
    return found | {"Drosophila": data.pair("Drosophila")[0][50:210, 190:350]}


def closed(tuning):
    """All mass stays in view and is kept."""
    for seed, ((name, image), family) in enumerate(product(closed_images(tuning).items(), FAMILIES)):
        rng = np.random.default_rng([tuning, seed])
        reference, template, truth = known_pair(image, family, rng)
        for noise, add in NOISES.items():
            pair = add(reference, rng), add(template, rng)
            yield Case(f"{name}, {family}", noise, *pair, lambda u, t=truth, r=reference: mean_error(u, t, r))


def pet_like(tuning):
    """Smooth images with 60 counts at the peak, whose middle shrinks or swells by about half its area."""
    for seed, ((name, image), sign) in enumerate(product(closed_images(tuning).items(), (1, -1))):
        rng = np.random.default_rng([2, tuning, seed])
        smooth = ndimage.gaussian_filter(image.astype(float), 0.025 * min(image.shape))
        centre = rng.uniform(0.45, 0.55, (2, 1, 1)) * np.reshape(image.shape, (2, 1, 1))
        offset = np.indices(image.shape) - centre
        truth = 0.25 * sign * offset * np.exp(-np.square(offset).sum(axis=0) / (0.22 * min(image.shape)) ** 2)
        (a, b), (c, d) = (np.gradient(component) for component in truth)
        moved = ndimage.map_coordinates(smooth, np.indices(image.shape) + truth, order=5, mode="reflect")
        reference = np.maximum(moved, 0) * ((1 + a) * (1 + d) - b * c)
        pair = [rng.poisson(60 * each / smooth.max()) for each in (reference, smooth)]
        yield Case(name, "PET-like", *pair, mean_distance(truth, reference > 0.2 * reference.max()))


def landmark_distance(found, unit):
    points, wanted = found["reference_points"], found["template_points"]

    def error(displacement):
        moves = [ndimage.map_coordinates(u, points.T, order=1, mode="nearest") for u in displacement]
        return np.linalg.norm((points + np.transpose(moves) - wanted) * unit, axis=1).mean()

    return error


def real(name):
    """A real pair as it is stored; colour becomes its luminance."""
    found = data.arrays(name)
    reference, template, spacing = found["reference"], found["template"], tuple(map(float, found["spacing"]))
    if name == "kidney":
        reference, template = 255 * _grey(reference), 255 * _grey(template)
    if name == "speckle":

        def error(displacement):
            missed = (displacement - found["true_displacement"])[:, 20:-20, 20:-20]
            return np.sqrt(np.square(missed).sum(axis=0).mean())

    else:
        error = landmark_distance(found, 1.0 if name == "hands" else np.array(spacing))
    return Case(name, "real", reference, template, error, spacing)


def without_motion(tuning):
    """Unrelated pairs and frames of dark noise. There is no true motion, so every error is infinite."""
    images = {
        name: skimage.transform.resize(image.astype(float), (128, 128), anti_aliasing=True)
        for name, image in specimens(tuning).items()
    }
    names, rng = list(images), np.random.default_rng([3, tuning])
    for number, name in enumerate(names):
        other = names[(number + 1) % len(names)]
        first, second = (rng.poisson(400 * images[each] / images[each].max()) for each in (name, other))
        yield Case(f"{name}, {other}", "unrelated", first, second, lambda _: np.inf)
        dark = rng.poisson(3, first.shape) + 100 * (number % 2)
        yield Case(name, "blank", *((first, dark) if number % 3 else (dark, first)), lambda _: np.inf)
