"""The exact overlap of deformed 2D cells with an image's pixels, where pixel i covers [i, i + 1].

By the divergence theorem, a cell's overlap with a pixel is the signed area, within the pixel, that lies
below the cell's edges. These weights depend on geometry alone, and are cleared of rounding noise before they
meet the image, so a bright pixel cannot leak into a cell that does not touch it.
"""

import numpy as np

from ..core.compiled import kernel

NOISE = 16 * float(np.finfo(np.float64).eps)  # of a weight, for each pixel of the cell's length
_FLAT = 1e-100  # an edge that rises less is level; squares of such lengths would underflow
# A cell's boundary nodes in order, with the first once more at the end.
_RING_ROWS = np.array([0, 0, 0, 1, 2, 2, 2, 1, 0])
_RING_COLUMNS = np.array([0, 1, 2, 2, 2, 1, 0, 0, 0])


@kernel
def span(low: float, high: float, size: int) -> tuple[int, int]:
    """The first of the pixels that [low, high] touches, and their number."""
    first = int(clamp(low, 0.0, float(size)))
    return first, int(np.ceil(clamp(high, 0.0, float(size)))) - first


@kernel
def clamp(value: float, low: float, high: float) -> float:
    value = value if value > low else low
    return value if value < high else high


def integrate_polygons(nodes: np.ndarray, image: np.ndarray, out: np.ndarray, cover: bool) -> None:
    """Add to ``out[channel, i, j]`` the integral of ``image[channel]`` over cell (i, j) of ``nodes``.

    With ``cover``, add each overlap to its pixel of ``image`` instead.
    """
    _integrate(nodes, image, out, cover, np.empty(9), np.empty(9), np.empty(8), np.empty(8), np.empty(8))


@kernel
def _integrate(
    nodes: np.ndarray,
    image: np.ndarray,
    out: np.ndarray,
    cover: bool,
    x: np.ndarray,
    y: np.ndarray,
    widths: np.ndarray,
    bottoms: np.ndarray,
    tops: np.ndarray,
) -> None:
    for i in range(out.shape[1]):
        for j in range(out.shape[2]):
            x_low = y_low = np.inf
            x_high = y_high = -np.inf
            for v in range(9):
                row, column = 2 * i + _RING_ROWS[v], 2 * j + _RING_COLUMNS[v]
                x[v], y[v] = nodes[0, row, column], nodes[1, row, column]
                x_low, x_high = min(x_low, x[v]), max(x_high, x[v])
                y_low, y_high = min(y_low, y[v]), max(y_high, y[v])
            x0, nx = span(x_low, x_high, image.shape[1])
            y0, ny = span(y_low, y_high, image.shape[2])
            noise = NOISE * max(x_high - x_low, y_high - y_low)

            for a in range(x0, x0 + nx):
                for e in range(8):
                    widths[e], bottoms[e], tops[e] = _in_strip(
                        x[e] - a, y[e] - y0, x[e + 1] - a, y[e + 1] - y0
                    )
                for b in range(ny):
                    weight = 0.0
                    for e in range(8):
                        weight += widths[e] * _mean_height(bottoms[e] - b, tops[e] - b)
                    weight = abs(weight) if abs(weight) > noise else 0.0
                    if cover:
                        image[0, a, y0 + b] += weight
                    for channel in range(out.shape[0]):
                        out[channel, i, j] += weight * image[channel, a, y0 + b]


@kernel
def _in_strip(xa: float, ya: float, xb: float, yb: float) -> tuple[float, float, float]:
    """The signed width, and the lowest and highest y, of the part of an edge with 0 ≤ x ≤ 1."""
    start, end = clamp(xa, 0.0, 1.0), clamp(xb, 0.0, 1.0)
    slope = (yb - ya) / (xb - xa if start != end else 1.0)
    ya, yb = ya + slope * (start - xa), yb + slope * (end - xb)
    return end - start, (ya if ya < yb else yb), (ya if ya > yb else yb)


@kernel
def _mean_height(bottom: float, top: float) -> float:
    """The mean of y, clamped to [0, 1], as y runs from ``bottom`` to ``top``."""
    low, high = clamp(bottom, 0.0, 1.0), clamp(top, 0.0, 1.0)
    length = top - bottom
    mean = ((high - low) * (high + low) / 2 + clamp(top - 1, 0.0, length)) / length
    return mean if length > _FLAT else low
