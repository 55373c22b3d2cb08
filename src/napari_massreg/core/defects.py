"""Find a camera's hot and dead pixels, and fill them in from their neighbours.

Optics spread a point over its neighbours, and a defect of the sensor leaves them as they are. So a defect is
a small cluster with a step all around it and no halo. One that is on the same pixels in both images would
hold the map still, however faint it is. One that is in a single image matters only if it rivals the specimen.
A volume is searched plane by plane, as a camera records it.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from scipy import ndimage

from .compiled import kernel, subroutine

_MOST_PIXELS = 12  # of a cluster
_SHARP = 4.0  # the least step, over the median difference of adjacent pixels nearby
_FEW_PHOTONS = 5.0  # a step of so many of the image's smallest may be chance
_FAINTEST, _RIVALLING = 0.2, 1.5  # steps in both images, and in one, as shares of the image's range
_HALO = 0.01  # of the step
_MANY = 100  # pixels of sharp points
_PULSE_TAIL = 16.0  # times the third quarter of their steps; exponential heights seldom reach further
_BEYOND_CHANCE = 3
_PASSES = 3  # a defect can hide a fainter one beside it
_STRAYS = 0.5  # percent of the pixels, at either end of the range, which may be defects
_LONGEST_TAIL = 20
_SMALLEST_FRAME = 32  # pixels; in a smaller one, the specimen itself is often as sharp as a defect
_SAMPLE, _TILE = 30_000, 8
_SIDES = ((0, -1), (0, 1), (-1, 0), (1, 0))


def pair_without_defects(images: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Two finite images with their defects filled in.

    If sharp points are all that the images show, those are the specimen.
    """
    usual = cache(partial(_usual_step, images))
    is_large = min(images[0].shape[-2:]) >= _SMALLEST_FRAME
    still = _mended(images, _FAINTEST, usual) if is_large else list(images)
    alone = [_mended([image], _RIVALLING, usual)[0] for image in still]
    for found in (alone, still):
        if all(new is old for new, old in zip(found, images, strict=True)):
            break
        is_left = all(map(np.ptp, found))
        if is_left and (any(map(_has_structure, found)) or (found is still and _differ(still, alone))):
            return found
    return list(images)


def without_defects(image: np.ndarray) -> np.ndarray:
    """A finite image with the defects filled in that it shows by itself; the same array if there are none."""
    return _mended([image], _RIVALLING)[0]


def _usual_step(images: Sequence[np.ndarray]) -> float:
    """The step that the images' own sharp points may reach; 0 unless each has many that the other lacks.

    Those are specks of the specimen that moved, or the pulses of a photomultiplier.
    """
    shape = images[0].shape
    steps = [_steps(np.reshape(each, (1, -1, *shape[-2:])).astype(np.float64)) for each in images]
    own = [each[(each > 0) & (other == 0)] for each, other in (steps, steps[::-1])]
    if min(map(len, own)) < _MANY:
        return 0.0
    median, upper = np.min([np.percentile(each, [50, 75]) for each in own], axis=0)
    if median > _LONGEST_TAIL * np.ptp(_range(images[0])):
        return 0.0
    return float(max(median + _PULSE_TAIL * (upper - median), 2 * median))


def _differ(images: Sequence[np.ndarray], others: Sequence[np.ndarray]) -> bool:
    return all(image is not other for image, other in zip(images, others, strict=True))


def _has_structure(image: np.ndarray) -> bool:
    """Whether some 5×5 pixels together stand out more than noise, or a few single photons, make them."""
    low, high = _range(image)
    image = (image.clip(low, high) if low < high else image) / abs(image).max()
    image -= image.mean()
    means = ndimage.uniform_filter(image, (*[1] * (image.ndim - 2), 5, 5), mode="wrap")
    return bool(abs(means).max() > max(np.diff(image).std(), abs(image).max() / 6))


def _mended(
    images: Sequence[np.ndarray], share: float, usual: Callable[[], float] = lambda: 0.0
) -> list[np.ndarray]:
    """The images without the clusters that all of them have, if their step is ``share`` of the range.

    It must be above what ``usual`` returns too, which is asked only if there are such clusters.
    """
    images, shape = list(images), images[0].shape
    if len(shape) < 2 or min(shape[-2:]) < _TILE:
        return images
    for _ in range(_PASSES):
        stack = np.array(images, np.float64).reshape(len(images), -1, *shape[-2:])
        if not (count := np.count_nonzero(is_defect := _defects(stack, share, usual))):
            break
        if len(images) > 1:  # single photons coincide by chance, and as often under a shift
            shifted = np.array([stack[0], np.roll(stack[1], _TILE // 2, axis=-1)])
            if count < _BEYOND_CHANCE * (np.count_nonzero(_defects(shifted, share, usual)) - 1):
                break
        images = [_filled(planes, is_defect).reshape(shape) for planes in stack]
    return images


def _steps(stack: np.ndarray) -> np.ndarray:
    """The step of the sharp cluster that all images have at each pixel, or 0."""
    steps = np.zeros(stack.shape[1:])
    _mark_clusters(stack, _least_steps(stack), steps, np.empty((_MOST_PIXELS, 2), np.int64))
    return steps


def _defects(stack: np.ndarray, share: float, usual: Callable[[], float]) -> np.ndarray:
    image = stack[0]
    # In a small image, defects can be more than the strays; the bulk of the pixels then bounds the range.
    least = share * min(np.ptp(_range(image)), _LONGEST_TAIL * np.ptp(_range(image, 10 * _STRAYS)) or np.inf)
    steps = _steps(stack) if np.ptp(image) > least else np.zeros(image.shape)
    found = steps > (max(least, usual()) if steps.max() > least else least)
    # The same sensor records every plane, so a sharp cluster in only some of them is the specimen's.
    return found & (found.mean(axis=0) > 0.5) if len(stack) > 1 else found


def _range(image: np.ndarray, percent: float = _STRAYS) -> np.ndarray:
    return np.percentile(image.ravel()[:: image.size // _SAMPLE * 2 + 1], [percent, 100 - percent])


def _least_steps(stack: np.ndarray) -> np.ndarray:
    """The step that counts as sharp in each image and tile: (images, planes, rows, columns) of tiles."""
    rows, columns = (n // _TILE for n in stack.shape[-2:])
    tiles = stack[..., : rows * _TILE : 2, : columns * _TILE].reshape(
        *stack.shape[:2], rows, -1, columns, _TILE
    )
    differences = abs(np.diff(tiles)).swapaxes(3, 4).reshape(*stack.shape[:2], rows, columns, -1)
    smallest = differences.min(axis=(1, 2, 3, 4), where=differences > 0, initial=np.inf)
    differences.sort()
    usual = differences[..., differences.shape[-1] // 2]
    return np.maximum(_SHARP * usual, _FEW_PHOTONS * smallest.reshape(-1, 1, 1, 1))


def _filled(planes: np.ndarray, is_defect: np.ndarray) -> np.ndarray:
    """Each defect becomes the median of the nearest sound pixels around it."""
    at = np.array(np.nonzero(is_defect))
    for reach in (1, 2, 3):
        offsets = np.mgrid[:1, -reach : reach + 1, -reach : reach + 1].reshape(3, 1, -1)
        around = (at[..., None] + offsets).clip(0, np.reshape(planes.shape, (3, 1, 1)) - 1)
        counts = np.count_nonzero(~is_defect[*around], axis=1)
        ordered = np.sort(np.where(is_defect[*around], np.inf, planes[*around]))
        planes[*at[:, counts > 0]] = ordered[np.arange(len(counts)), (counts - 1) // 2][counts > 0]
        at = at[:, counts == 0]
    return planes


@subroutine
def _mirrored(index: int, size: int) -> int:
    return size - 1 - abs(size - 1 - abs(index))


@kernel
def _mark_clusters(stack: np.ndarray, least: np.ndarray, steps: np.ndarray, cluster: np.ndarray) -> None:
    """Give the pixels of each sharp cluster its step. ``cluster`` is room for `_flood`."""
    image = stack[0]
    planes, height, width = image.shape
    for z in range(planes):
        for y in range(height):
            for x in range(width):
                tile = min(y // _TILE, least.shape[2] - 1), min(x // _TILE, least.shape[3] - 1)
                value, limit, above, below = image[z, y, x], least[0, z, tile[0], tile[1]], 0, 0
                if abs(value - image[z, y, x - 3]) <= limit and abs(value - image[z, y - 3, x]) <= limit:
                    continue
                for dy, dx in _SIDES:
                    other = image[z, _mirrored(y + 3 * dy, height), _mirrored(x + 3 * dx, width)]
                    above, below = above + (value - other > limit), below + (other - value > limit)
                if max(above, below) >= 3:
                    cluster[0, 0], cluster[0, 1] = y, x
                    size, step = _flood(stack, z, 1 if above > below else -1, least, tile, cluster)
                    for k in range(size):
                        at = z, cluster[k, 0], cluster[k, 1]
                        steps[at] = max(steps[at], step)


@subroutine
def _flood(
    stack: np.ndarray,
    z: int,
    sign: int,
    least: np.ndarray,
    tile: tuple[int, int],
    cluster: np.ndarray,
) -> tuple[int, float]:
    """Grow ``cluster`` from its first pixel until all images fall sharply below that pixel's level.

    Returns its size, which is 0 if it is too large or has a halo, and the first image's largest step.
    """
    count, _, height, width = stack.shape
    row, column, size, done, step = cluster[0, 0], cluster[0, 1], 1, 0, 0.0
    edges = rough = falling = 0  # all of them; those with a rough ground; those where it falls on
    while done < size:
        for dy, dx in _SIDES:
            y, x = cluster[done, 0] + dy, cluster[done, 1] + dx
            is_new, is_edge = 0 <= y < height and 0 <= x < width, True
            for k in range(size):
                is_new &= cluster[k, 0] != y or cluster[k, 1] != x
            if not is_new:
                continue
            for k in range(count):
                is_edge &= (
                    sign * (stack[k, z, row, column] - stack[k, z, y, x]) > least[k, z, tile[0], tile[1]]
                )
            if is_edge:
                further = stack[0, z, min(max(y + dy, 0), height - 1), min(max(x + dx, 0), width - 1)]
                drop = sign * (stack[0, z, y - dy, x - dx] - stack[0, z, y, x])
                fall = sign * (stack[0, z, y, x] - further)
                step, edges, rough = max(step, drop), edges + 1, rough + (_SHARP * abs(fall) > drop)
                falling += fall > max(least[0, z, tile[0], tile[1]] / 2, _HALO * drop)
            elif size == _MOST_PIXELS:
                return 0, 0.0
            else:
                cluster[size, 0], cluster[size, 1], size = y, x, size + 1
        done += 1
    peak = 0.0  # the core of a spread point towers over its rim
    for k in range(size):
        peak = max(peak, sign * (stack[0, z, cluster[k, 0], cluster[k, 1]] - stack[0, z, row, column]))
    return size if 2 * falling < edges and 4 * rough <= edges and peak < 2 * step else 0, step
