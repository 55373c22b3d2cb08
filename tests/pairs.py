"""Generated pairs, and checks of a result that rely on its public face alone."""

from itertools import permutations, product

import numpy as np
from scipy import ndimage


def blobs(shape, seed=0, count=12, moved=None, fineness=1):
    """Gaussian blobs on a dim ground. With ``moved``, the density that this displacement carries them to."""
    rng = np.random.default_rng(seed)
    points = np.indices(shape, dtype=float) + (0 if moved is None else moved)
    relative = (np.moveaxis(points, 0, -1) + 0.5) / shape
    centres, widths = rng.uniform(0.15, 0.85, (count, len(shape))), rng.uniform(0.04, 0.09, count) / fineness
    image = 0.1 + sum(
        np.exp(-np.square(relative - centre).sum(axis=-1) / (2 * width**2))
        for centre, width in zip(centres, widths, strict=True)
    )
    gradient = np.array([np.gradient(component, edge_order=2) for component in points])
    return image * np.linalg.det(np.moveaxis(gradient, (0, 1), (-2, -1)))


def smooth_motion(shape, share=0.04, seed=0):
    """A displacement that vanishes on the walls, and is at most ``share`` of each axis."""
    rng = np.random.default_rng(seed)
    relative = [(index + 0.5) / n for index, n in zip(np.indices(shape), shape, strict=True)]
    waves = [np.prod([np.sin(rng.integers(1, 3) * np.pi * x) for x in relative], axis=0) for _ in shape]
    return np.array([share * n * wave for n, wave in zip(shape, waves, strict=True)])


def moving_blobs(shape=(48, 52), seed=0):
    """(reference, template)"""
    return blobs(shape, seed, moved=smooth_motion(shape, seed=seed)), blobs(shape, seed)


def texture(shape, seed=0):
    """Structure at every scale."""
    rng = np.random.default_rng(seed)
    octaves = sum(s * ndimage.gaussian_filter(rng.standard_normal(shape), s) for s in (1, 2, 4, 8, 16))
    return (octaves - octaves.min()) / np.ptp(octaves)


def inverted_simplices(deformation):
    """Count the triangles or tetrahedra that `to_template` flattens or turns over."""
    shape, ndim = deformation.shape, len(deformation.shape)
    half_grid = np.indices([2 * n + 1 for n in shape]).reshape(ndim, -1).T / 2 - 0.5
    nodes = deformation.to_template(half_grid).reshape(*[2 * n + 1 for n in shape], ndim)

    def at(offset):
        return nodes[tuple(slice(1 + step, 2 * n + step, 2) for step, n in zip(offset, shape, strict=True))]

    count = 0
    for signs, order in product(product((-1, 1), repeat=ndim), permutations(range(ndim))):
        offset, edges = [0] * ndim, [None] * ndim
        for axis in order:
            start = at(offset)
            offset[axis] = signs[axis]
            edges[axis] = signs[axis] * (at(offset) - start)
        count += np.count_nonzero(np.linalg.det(np.stack(edges, axis=-1)) <= 0)
    return count


def assert_trustworthy(result, template, tolerance=1e-3):
    assert result.converged, result.status
    assert result.residual <= tolerance
    assert inverted_simplices(result.deformation) == 0
    assert abs(result.warped.sum() / np.sum(template, dtype=float) - 1) < 1e-12
    assert result.warped.min() >= 0


def finest(result):
    return [record for record in result.history if record.level == 0]


def linear_iterations(result):
    return sum(record.linear_iterations for record in finest(result))
