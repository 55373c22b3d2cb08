"""Pairs with a known motion. They are made finer and then binned, so no method shares their interpolant."""

import numpy as np
from scipy import ndimage

FINER = 4


def _window(y, x):
    return (1 - (2 * y - 1) ** 4) * (1 - (2 * x - 1) ** 4)


def sines(rng):
    weights = rng.standard_normal((2, 3, 3))
    return lambda y, x: sum(
        weights[:, i, j, None, None]
        / np.hypot(i + 1, j + 1)
        * np.sin((i + 1) * np.pi * y)
        * np.sin((j + 1) * np.pi * x)
        for i in range(3)
        for j in range(3)
    )


def bumps(rng):
    centres, pushes = rng.uniform(0.25, 0.75, (4, 2)), rng.standard_normal((4, 2, 1, 1))
    return lambda y, x: (
        _window(y, x)
        * sum(
            push * np.exp(-((y - cy) ** 2 + (x - cx) ** 2) / (2 * 0.13**2))
            for (cy, cx), push in zip(centres, pushes, strict=True)
        )
    )


def _around_a_point(rng, matrix):
    cy, cx = rng.uniform(0.4, 0.6, 2)
    matrix = rng.choice([-1, 1]) * np.array(matrix)

    def field(y, x):
        offset = np.stack([y - cy, x - cx])
        return (
            _window(y, x)
            * np.exp(-np.square(offset).sum(axis=0) / (2 * 0.2**2))
            * np.tensordot(matrix, offset, 1)
        )

    return field


def swirl(rng):
    return _around_a_point(rng, [[0, -1], [1, 0]])


def breathing(rng):
    return _around_a_point(rng, [[1, 0], [0, 0.6]])


FAMILIES = {"sines": sines, "bumps": bumps, "swirl": swirl, "breathing": breathing}


def _binned(image, factor=FINER):
    return image.reshape(image.shape[0] // factor, factor, -1, factor).mean(axis=(1, 3))


def _carried(image, displacement):
    phi = np.indices(image.shape) + displacement
    (a, b), (c, d) = (np.gradient(component) for component in phi)
    return ndimage.map_coordinates(image, phi, order=1, mode="reflect") * (a * d - b * c)


def _centres(shape):
    return np.meshgrid(*[(np.arange(n) + 0.5) / n for n in shape], indexing="ij")


def known_pair(image, family, rng):
    """(reference, template, displacement in pixels); the peak is near 1, the motion 3 to 5% of the width."""
    image = np.asarray(image, float)
    fine = np.maximum(ndimage.zoom(image / image.max(), FINER, order=5, mode="reflect", grid_mode=True), 0)
    field = FAMILIES[family](rng)
    u = field(*_centres(image.shape))
    scale = rng.uniform(0.03, 0.05) * min(image.shape) / np.linalg.norm(u, axis=0).max()
    moved = _carried(fine, FINER * scale * field(*_centres(fine.shape)))
    return _binned(moved), _binned(fine), scale * u


NOISES = {
    "clean": lambda image, rng: image,
    "Poisson": lambda image, rng: rng.poisson(100 * image) / 100,
    "Gaussian": lambda image, rng: image + rng.normal(0, 0.05, image.shape),
}


def mean_error(displacement, truth, clean_reference):
    """In pixels, where the image is bright."""
    return np.linalg.norm(displacement - truth, axis=0)[clean_reference > 0.2 * clean_reference.max()].mean()


def scene(size, finest=2048):
    """(reference, template) of one scene with structure at every scale, binned to ``size``."""
    rng = np.random.default_rng(0)
    frequency = np.hypot(np.fft.fftfreq(finest)[:, None], np.fft.rfftfreq(finest)) + 2 / finest
    texture = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((finest, finest))) / frequency)
    template = (texture - texture.min()) / np.ptp(texture)
    u = sines(rng)(*_centres(template.shape))
    reference = _carried(template, 0.03 * finest * u / np.linalg.norm(u, axis=0).max())
    return _binned(reference, finest // size), _binned(template, finest // size)
