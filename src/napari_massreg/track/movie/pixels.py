"""The loops over a frame's pixels: bin it, warp it, and compare it with a template. NaN means unseen."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ...core.compiled import loop_kernel, parallel_for

Item = TypeVar("Item")

_THIN = 16  # pixels along an axis, below which the outermost ones cannot be spared
_ONE, _HALF, _NAN = np.float32(1), np.float32(0.5), np.float32(np.nan)
_NEXT, _OUTSIDE = np.uint64(1), np.int32(-(2**31))


def single(values: Any) -> np.ndarray:
    """An array in single precision."""
    return np.asarray(values, np.float32)


def each(function: Callable[[Any], Item], items: Sequence[Any], pixels: int) -> list[Item]:
    """``[function(item) for item in items]`` on all cores, where one call goes over ``pixels`` pixels."""

    def share(start: int, stop: int) -> list[Item]:
        return [function(item) for item in items[start:stop]]

    # Python's own share of a call on few pixels is so large that threads would only wait for each other.
    cost = 10 * pixels * (pixels > 20_000)
    return [result for part in parallel_for(share, 0, len(items), cost) for result in part]


def binned(frame: np.ndarray, factors: Sequence[int]) -> np.ndarray:
    """The mean over boxes of ``factors`` pixels of a frame (channels, *shape), less any left over."""
    if math.prod(factors) == 1:
        return frame
    out = np.empty((len(frame), *np.floor_divide(frame.shape[1:], factors)), np.float32)
    padding = (1,) * (3 - len(factors))
    for image, target in zip(frame, out, strict=True):
        image, target = (array.reshape(padding + array.shape) for array in (image, target))
        _bin(image, *padding, *factors, np.empty((2, image.shape[2]), np.float32), target)
    return out


def warped(frame: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """A frame (channels, *shape) at x + displacement, linearly interpolated, and NaN beyond its pixels."""
    out = np.empty_like(frame)
    reach = single([0.5 if n < _THIN else 0.05 for n in frame.shape[1:]])
    for image, target in zip(frame, out, strict=True):
        if image.ndim == 2:
            _linear_2d(image.ravel(), displacement, reach, np.empty(image.shape[1], np.int32), target)
        else:
            _linear_3d(image, displacement, reach, target)
    return out


def warped_sharply(frame: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """Like `warped`, with Keys' cubic kernel, whose blur depends less on the fraction of a pixel."""
    out = np.empty_like(frame)
    for image, target in zip(frame, out, strict=True):
        padded = np.pad(image, 2, mode="edge")
        if image.ndim == 2:
            _cubic_2d(padded.ravel(), displacement, np.empty(image.shape[1], np.int32), target)
        else:
            _cubic_3d(padded, displacement, target)
    return out


@loop_kernel
def _bin(image: np.ndarray, deep: int, high: int, wide: int, line: np.ndarray, out: np.ndarray) -> None:
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            line[:] = 0
            for a in range(deep):
                for b in range(high):
                    source = image[z * deep + a, y * high + b]
                    for x in range(len(source)):
                        seen = source[x] == source[x]
                        line[0, x] += source[x] if seen else np.float32(0)
                        line[1, x] += np.float32(seen)
            for x in range(out.shape[2]):
                total = count = np.float32(0)
                for e in range(wide):
                    total += line[0, np.uint64(x * wide + e)]
                    count += line[1, np.uint64(x * wide + e)]
                out[z, y, x] = total / count if 4 * count >= 3 * deep * high * wide else _NAN


@loop_kernel
def _linear_weight(position: Any, length: int, reach: Any) -> tuple[Any, Any]:
    """The lower of a position's two pixels, and the weight of the upper one; NaN outside."""
    last = np.float32(length - 1)
    inside = position if position > 0 else np.float32(0)
    inside = inside if inside < last else last
    lower = min(np.int32(inside), np.int32(length - 2))
    return np.uint32(lower), inside - np.float32(lower) if abs(position - inside) <= reach else _NAN


@loop_kernel
def _row_steps(u: np.ndarray, y: int, margin: Any, stride: int, steps: np.ndarray) -> None:
    """For each pixel x of row y, the flat index of the pixel below its position, less x.

    It is `_OUTSIDE` for a position that is ``margin`` or more beyond the outermost centres. A smooth map has
    long runs of one step, whose pixels lie side by side in memory, and so can be interpolated by SIMD.
    """
    last_y, last_x = np.float32(u.shape[1] - 1) + margin, np.float32(u.shape[2] - 1) + margin
    along_y, along_x = u[0, y], u[1, y]
    for x in range(len(steps)):
        at_y, at_x = np.float32(y) + along_y[x], np.float32(x) + along_x[x]
        is_inside = (at_y > -margin) & (at_y < last_y) & (at_x > -margin) & (at_x < last_x)
        step = (np.int32(np.floor(along_y[x])) + np.int32(y)) * np.int32(stride) + np.int32(
            np.floor(along_x[x])
        )
        steps[x] = np.int32(step) if is_inside else _OUTSIDE


@loop_kernel
def _run_end(steps: np.ndarray, start: int) -> int:
    stop = start + 1
    while stop < len(steps) and steps[stop] == steps[start]:
        stop += 1
    return stop


@loop_kernel
def _bilinear(flat: np.ndarray, i: Any, stride: Any, s: Any, t: Any) -> Any:
    upper = flat[i] + t * (flat[i + _NEXT] - flat[i])
    lower = flat[i + stride] + t * (flat[i + stride + _NEXT] - flat[i + stride])
    return upper + s * (lower - upper)


@loop_kernel
def _linear_2d(
    flat: np.ndarray, u: np.ndarray, reach: np.ndarray, steps: np.ndarray, out: np.ndarray
) -> None:
    rows, columns = out.shape
    stride = np.uint64(columns)
    for y in range(rows):
        along_y, along_x, line, stop = u[0, y], u[1, y], out[y], 0
        _row_steps(u, y, np.float32(0), columns, steps)
        while stop < columns:
            start, stop = stop, _run_end(steps, stop)
            if steps[start] == _OUTSIDE:
                for k in range(start, stop):
                    i, s = _linear_weight(np.float32(y) + along_y[k], rows, reach[0])
                    j, t = _linear_weight(np.float32(k) + along_x[k], columns, reach[1])
                    line[k] = _bilinear(flat, i * stride + j, stride, s, t)
                continue
            step = np.uint64(steps[start])
            for x in range(np.uint64(start), np.uint64(stop)):
                s, t = along_y[x] - np.floor(along_y[x]), along_x[x] - np.floor(along_x[x])
                line[x] = _bilinear(flat, step + x, stride, s, t)


@loop_kernel
def _linear_3d(image: np.ndarray, u: np.ndarray, reach: np.ndarray, out: np.ndarray) -> None:
    planes, rows, columns = image.shape
    one = np.uint64(1)
    for z in range(planes):
        for y in range(rows):
            for x in range(columns):
                h, r = _linear_weight(np.float32(z) + u[0, z, y, x], planes, reach[0])
                i, s = _linear_weight(np.float32(y) + u[1, z, y, x], rows, reach[1])
                j, t = _linear_weight(np.float32(x) + u[2, z, y, x], columns, reach[2])
                total = np.float32(0)
                for k, weight in ((np.uint64(h), _ONE - r), (h + one, r)):
                    upper = image[k, i, j] + t * (image[k, i, j + one] - image[k, i, j])
                    lower = image[k, i + one, j] + t * (image[k, i + one, j + one] - image[k, i + one, j])
                    total += weight * (upper + s * (lower - upper))
                out[z, y, x] = total


@loop_kernel
def _keys(t: Any) -> tuple[Any, Any, Any, Any]:
    """The weights of four pixels at the fraction t between the middle two (Keys, 1981)."""
    s = _ONE - t
    before, after = -_HALF * t * s * s, -_HALF * t * t * s
    return before, s - before - before + after, t - after - after + before, after


@loop_kernel
def _cubic_weights(position: Any, length: int) -> tuple[Any, tuple[Any, Any, Any, Any]]:
    """The first of a position's four pixels in an image padded by 2, and their weights; NaN outside."""
    is_inside = (position >= -_HALF) & (position <= np.float32(length) - _HALF)
    shifted = position + _ONE if is_inside else _ONE
    first = np.int32(shifted)
    return np.uint64(first), _keys(shifted - np.float32(first) if is_inside else _NAN)


@loop_kernel
def _weighted(flat: np.ndarray, i: Any, w: tuple[Any, Any, Any, Any]) -> Any:
    j = i + _NEXT + _NEXT
    return w[0] * flat[i] + w[1] * flat[i + _NEXT] + w[2] * flat[j] + w[3] * flat[j + _NEXT]


@loop_kernel
def _cubic_2d(padded: np.ndarray, u: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
    rows, columns = out.shape
    stride = np.uint64(columns + 4)
    for y in range(rows):
        along_y, along_x, line, stop = u[0, y], u[1, y], out[y], 0
        _row_steps(u, y, _HALF, columns + 4, steps)
        while stop < columns:
            start, stop = stop, _run_end(steps, stop)
            if steps[start] == _OUTSIDE:
                line[start:stop] = _NAN
                continue
            step = np.uint64(steps[start] + columns + 5)  # past the padding, and back by one on each axis
            for x in range(np.uint64(start), np.uint64(stop)):
                wy, wx = _keys(along_y[x] - np.floor(along_y[x])), _keys(along_x[x] - np.floor(along_x[x]))
                i, j = step + x, step + x + stride + stride
                upper = wy[0] * _weighted(padded, i, wx) + wy[1] * _weighted(padded, i + stride, wx)
                line[x] = upper + wy[2] * _weighted(padded, j, wx) + wy[3] * _weighted(padded, j + stride, wx)


@loop_kernel
def _cubic_3d(padded: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
    planes, rows, columns = out.shape
    for z in range(planes):
        for y in range(rows):
            for x in range(columns):
                h, wz = _cubic_weights(np.float32(z) + u[0, z, y, x], planes)
                i, wy = _cubic_weights(np.float32(y) + u[1, z, y, x], rows)
                j, wx = _cubic_weights(np.float32(x) + u[2, z, y, x], columns)
                total = np.float32(0)
                for c in range(4):
                    for a in range(4):
                        line = np.float32(0)
                        for b in range(4):
                            line += wx[b] * padded[h + np.uint64(c), i + np.uint64(a), j + np.uint64(b)]
                        total += wz[c] * wy[a] * line
                out[z, y, x] = total


@loop_kernel
def moments(image: np.ndarray, template: np.ndarray, probe: np.ndarray, weight: np.ndarray) -> tuple:
    """Σw, and the weighted sums of image, template, probe, probe·image and probe·template. All are flat."""
    total = of_image = of_template = of_probe = with_image = with_template = np.float64(0)
    for start in range(0, len(image), 1024):  # single precision is fast, and is exact enough over a part
        s0 = s1 = s2 = s3 = s4 = s5 = np.float32(0)
        for i in range(np.uint64(start), np.uint64(min(start + 1024, len(image)))):
            seen = image[i] == image[i]
            w, value = weight[i] * np.float32(seen), image[i] if seen else np.float32(0)
            s0 += w
            s1 += w * value
            s2 += w * template[i]
            s3 += w * probe[i]
            s4 += w * probe[i] * value
            s5 += w * probe[i] * template[i]
        total, of_image, of_template = total + s0, of_image + s1, of_template + s2
        of_probe, with_image, with_template = of_probe + s3, with_image + s4, with_template + s5
    return total, of_image, of_template, of_probe, with_image, with_template


@loop_kernel
def subtract(
    image: np.ndarray, gain: float, offset: float, template: np.ndarray, weight: np.ndarray, out: np.ndarray
) -> Any:
    """out = (image − offset)/gain − template, or 0 where unseen. Returns the mean of weight·out²."""
    scale, shift = np.float32(1 / gain), np.float32(offset)
    total = count = np.float32(0)
    for i in range(len(image)):
        seen = (image[i] == image[i]) & (weight[i] > 0)
        residual = (image[i] - shift) * scale - template[i]
        residual = residual if seen else np.float32(0)
        out[i] = residual
        total += weight[i] * residual * residual
        count += np.float32(seen)
    return total / max(count, _ONE)


@loop_kernel
def accumulate(
    image: np.ndarray, gain: float, offset: float, weight: float, total: np.ndarray, count: np.ndarray
) -> None:
    """Add weight·(image − offset)/gain to ``total``, and the weight to ``count``, where the image is seen."""
    scale, shift, share = np.float32(weight / gain), np.float32(offset), np.float32(weight)
    for i in range(len(image)):
        seen = image[i] == image[i]
        total[i] += scale * (image[i] - shift) if seen else np.float32(0)
        count[i] += share * np.float32(seen)


@loop_kernel
def accumulate_squares(
    image: np.ndarray, residual: np.ndarray, weight: float, total: np.ndarray, count: np.ndarray
) -> None:
    """Add weight·residual² to ``total``, and 1 to ``count`` where the image is seen."""
    share = np.float32(weight)
    for i in range(len(image)):
        total[i] += share * residual[i] * residual[i]
        count[i] += np.float32(image[i] == image[i])
