"""Pairs that are hard for the exact match, made from scikit-image's pictures and from random spots."""

from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage import data, transform


def clouds(seed):
    """Noise with detail on every scale."""
    noise = np.random.default_rng(seed).normal(size=(320, 320))
    image = sum(sigma * ndimage.gaussian_filter(noise, sigma) for sigma in (2, 4, 8, 16))
    return image - image.min()


def fibres(seed):
    """Winding lines on black: the places where smooth noise crosses zero."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(320, 320)), 14)
    return np.exp(-np.square(noise / np.hypot(*np.gradient(noise))) / 8)


def colony(seed):
    """Touching cells of unequal brightness, with black gaps between them."""
    rng = np.random.default_rng(seed)
    pixels = np.indices((320, 320)).reshape(2, -1).T
    distances, nearest = KDTree(rng.uniform(0, 320, (50, 2))).query(pixels, 2)
    inside = np.clip(np.diff(distances)[:, 0] / 4 - 1, 0, 1) * np.clip(28 - distances[:, 0], 0, 1)
    return (inside * rng.uniform(0.3, 1, 50)[nearest[:, 0]]).reshape(320, 320)


PICTURES = {
    "camera": data.camera,
    "histology": lambda: 255 - data.immunohistochemistry().mean(axis=-1),
    "portrait": lambda: data.astronaut().mean(axis=-1),
    "cell": data.cell,
    "coins": data.coins,
    "gravel": data.gravel,
    "phantom": data.shepp_logan_phantom,
    "galaxies": lambda: data.hubble_deep_field().mean(axis=-1),
    "cat": lambda: data.chelsea().mean(axis=-1),
    "coffee": lambda: data.coffee().mean(axis=-1),
    "rocket": lambda: data.rocket().mean(axis=-1),
    "retina": lambda: data.retina().mean(axis=-1),
    "motorcycle": lambda: data.stereo_motorcycle()[0].mean(axis=-1),
    "horse": lambda: ~data.horse(),
    "text": lambda: 255 - data.text(),
    "moon": data.moon,
    "brick": data.brick,
    "grass": data.grass,
    "clock": data.clock,
    "blobs": lambda: data.binary_blobs(256, 0.08, volume_fraction=0.25, rng=0),
    "large blobs": lambda: data.binary_blobs(320, 0.15, volume_fraction=0.35, rng=7),
    "small blobs": lambda: data.binary_blobs(320, 0.05, volume_fraction=0.15, rng=8),
    **{
        f"few blobs {n}": partial(data.binary_blobs, 64, 0.25, volume_fraction=0.25, rng=n)
        for n in range(31, 38)
    },
    "page": lambda: 255 - data.page(),
    "logo": lambda: data.logo()[..., :3].mean(axis=-1) * data.logo()[..., 3],
    "colour wheel": lambda: data.colorwheel().mean(axis=-1),
    "vessels": lambda: 255 - data.microaneurysms(),
    "faces": lambda: np.block([list(row) for row in data.lfw_subset()[:25].reshape(5, 5, 25, 25)]),
    "clouds": partial(clouds, 1),
    "fibres": partial(fibres, 2),
    "colony": partial(colony, 3),
}


def picture(name, shape):
    """The middle of a picture, scaled to fill ``shape``."""
    image = PICTURES[name]().astype(float)
    image = transform.rescale(image, max(np.divide(shape, image.shape)), anti_aliasing=True)
    return image[tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(image.shape, shape, strict=True))]


def turned(name, degrees, corners, shape):
    image = picture(name, shape)
    return image, ndimage.rotate(image, degrees, reshape=False, order=1, mode=corners)


def cropped(name, share, shape):
    """Two windows onto one picture, apart by a share of their sides, so that mass enters and leaves."""
    rows, columns = (round(share * n) for n in shape)
    image = picture(name, (shape[0] + rows, shape[1] + columns))
    return image[:-rows, columns:], image[rows:, :-columns]


def spots(count, radius, motion, shape):
    """Bright nuclei on black, each moved its own way by about ``motion`` pixels."""
    rng = np.random.default_rng(count)
    centres, brightness = rng.uniform(0.06, 0.94, (count, 2)) * shape, rng.uniform(0.5, 1, count)
    images = np.zeros((2, *shape))
    for image, places in zip(
        images, (centres, centres + rng.normal(0, 0.8 * motion, (count, 2))), strict=True
    ):
        for (row, column), value in zip(places, brightness, strict=True):
            distance = np.hypot(*np.ix_(np.arange(shape[0]) - row, np.arange(shape[1]) - column))
            image += value * np.clip(radius + 0.5 - distance, 0, 1)
    return tuple(images)


def blackened(name, dark, share, shape):
    """A picture whose darkest part is cut to black, moved smoothly by a share of its sides."""
    image = picture(name, shape)
    image = np.maximum(image - np.quantile(image, dark), 0)
    y, x = np.pi * (np.indices(shape) + 0.5) / np.reshape(shape, (2, 1, 1))
    motion = [shape[0] * np.sin(y) * np.sin(2 * x), shape[1] * np.sin(y) * np.sin(x)]
    return ndimage.map_coordinates(image, np.indices(shape) + share * np.array(motion), order=1), image


# Each maker takes the shape, and returns (reference, template).
PAIRS = {
    "camera, turned 10°": (partial(turned, "camera", 10, "reflect"), (256, 256)),
    "histology, turned 8°": (partial(turned, "histology", 8, "reflect"), (256, 512)),
    "cell, turned 20°": (partial(turned, "cell", 20, "reflect"), (384, 384)),
    "phantom, turned 15°": (partial(turned, "phantom", 15, "constant"), (256, 256)),
    "histology, turned 5°, black corners": (partial(turned, "histology", 5, "constant"), (256, 256)),
    "camera, cropped 3%": (partial(cropped, "camera", 0.03), (256, 256)),
    "histology, cropped 5%": (partial(cropped, "histology", 0.05), (256, 256)),
    "coins, cropped 4%": (partial(cropped, "coins", 0.04), (256, 384)),
    "gravel, cropped 2%": (partial(cropped, "gravel", 0.02), (256, 256)),
    "cell, cropped 4%": (partial(cropped, "cell", 0.04), (512, 512)),
    "30 nuclei": (partial(spots, 30, 7, 5), (256, 256)),
    "80 small spots": (partial(spots, 80, 2.5, 3), (256, 256)),
    "12 large nuclei": (partial(spots, 12, 14, 10), (256, 256)),
    "60 nuclei": (partial(spots, 60, 6, 4), (384, 384)),
    "120 nuclei": (partial(spots, 120, 7, 5), (512, 512)),
    "camera, 30% black": (partial(blackened, "camera", 0.3, 0.03), (256, 256)),
    "portrait, 25% black": (partial(blackened, "portrait", 0.25, 0.03), (256, 256)),
    "histology, 50% black": (partial(blackened, "histology", 0.5, 0.02), (256, 256)),
    "galaxies, 70% black": (partial(blackened, "galaxies", 0.7, 0.02), (320, 320)),
    "coins, 60% black": (partial(blackened, "coins", 0.6, 0.02), (384, 384)),
    "portrait, cropped 8%": (partial(cropped, "portrait", 0.08), (256, 256)),
}

# Black corners and black grounds, from other pictures.
ON_BLACK = {
    "cat, turned 4°, black corners": (partial(turned, "cat", 4, "constant"), (256, 384)),
    "coffee, turned 6°, black corners": (partial(turned, "coffee", 6, "constant"), (256, 256)),
    "moon, turned 8°, black corners": (partial(turned, "moon", 8, "constant"), (256, 256)),
    "brick, turned 3°, black corners": (partial(turned, "brick", 3, "constant"), (256, 256)),
    "rocket, turned 5°, black corners": (partial(turned, "rocket", 5, "constant"), (256, 384)),
    "clock, turned 10°, black corners": (partial(turned, "clock", 10, "constant"), (256, 256)),
    "retina, turned 12°": (partial(turned, "retina", 12, "constant"), (320, 320)),
    "horse, turned 6°": (partial(turned, "horse", 6, "constant"), (256, 312)),
    "retina, cropped 4%": (partial(cropped, "retina", 0.04), (256, 256)),
    "horse, cropped 3%": (partial(cropped, "horse", 0.03), (256, 312)),
    "blobs, cropped 2%": (partial(cropped, "blobs", 0.02), (256, 256)),
    "blobs, on black": (partial(blackened, "blobs", 0.5, 0.02), (256, 256)),
    "cat, 50% black": (partial(blackened, "cat", 0.5, 0.02), (256, 384)),
    "coffee, 60% black": (partial(blackened, "coffee", 0.6, 0.02), (256, 256)),
    "rocket, 70% black": (partial(blackened, "rocket", 0.7, 0.02), (256, 384)),
    "retina, 40% black": (partial(blackened, "retina", 0.4, 0.03), (384, 384)),
    "motorcycle, 50% black": (partial(blackened, "motorcycle", 0.5, 0.02), (256, 384)),
    "text, 80% black": (partial(blackened, "text", 0.8, 0.02), (172, 448)),
    "grass, 60% black": (partial(blackened, "grass", 0.6, 0.02), (256, 256)),
    "clock, 70% black": (partial(blackened, "clock", 0.7, 0.03), (256, 256)),
}

# More of that kind, from yet other pictures. No setting was chosen on these.
HELD_OUT = {
    "faces, turned 5°, black corners": (partial(turned, "faces", 5, "constant"), (256, 256)),
    "vessels, turned 7°, black corners": (partial(turned, "vessels", 7, "constant"), (256, 256)),
    "page, turned 3°, black corners": (partial(turned, "page", 3, "constant"), (192, 384)),
    "clouds, turned 6°, black corners": (partial(turned, "clouds", 6, "constant"), (256, 256)),
    "logo, turned 9°": (partial(turned, "logo", 9, "constant"), (256, 256)),
    "colour wheel, turned 12°": (partial(turned, "colour wheel", 12, "constant"), (320, 320)),
    "colony, turned 4°": (partial(turned, "colony", 4, "constant"), (256, 256)),
    "large blobs, turned 5°": (partial(turned, "large blobs", 5, "constant"), (256, 256)),
    "large blobs, cropped 2%": (partial(cropped, "large blobs", 0.02), (256, 256)),
    "small blobs, cropped 1%": (partial(cropped, "small blobs", 0.01), (256, 256)),
    "fibres, cropped 2%": (partial(cropped, "fibres", 0.02), (256, 256)),
    "colony, cropped 2%": (partial(cropped, "colony", 0.02), (256, 256)),
    "logo, cropped 3%": (partial(cropped, "logo", 0.03), (256, 256)),
    "45 nuclei": (partial(spots, 45, 9, 5), (256, 384)),
    "faces, 50% black": (partial(blackened, "faces", 0.5, 0.02), (256, 256)),
    "vessels, 70% black": (partial(blackened, "vessels", 0.7, 0.03), (256, 256)),
    "page, 70% black": (partial(blackened, "page", 0.7, 0.02), (192, 384)),
    "clouds, 60% black": (partial(blackened, "clouds", 0.6, 0.02), (320, 320)),
    "fibres, on black": (partial(blackened, "fibres", 0.5, 0.02), (256, 256)),
    "colony, on black": (partial(blackened, "colony", 0.2, 0.02), (256, 256)),
}


def pair(name):
    """(reference, template, spacing)"""
    make, shape = (PAIRS | ON_BLACK | HELD_OUT)[name]
    return *make(shape), (1.0, 1.0)
