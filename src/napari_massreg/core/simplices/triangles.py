"""The determinants of `Simplices` in 2D."""

import numpy as np

from ..compiled import loop_kernel

COST = 25  # nanoseconds for a cell
_BLOCK = 8192  # cells whose values stay in the processor's cache
_TERMS = 4  # the most values that one entry of ∇u draws on


def _slopes(weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The weight of each value in ∂u_k/∂x_j on each simplex: ``(k, simplices, j, entries)``."""
    lower, upper = edges.reshape(-1, 2, 2).transpose(2, 0, 1)
    return 2 * (weights[:, upper] - weights[:, lower])


def measure(
    start: int,
    stop: int,
    values: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    mean: np.ndarray,
    smallest: np.ndarray,
) -> None:
    slopes, members = _slopes(weights, groups), groups.shape[1]
    used = np.argsort(slopes == 0, kind="stable")[..., :_TERMS]
    shifts = offsets[np.arange(2)[:, None, None, None], used]
    by_simplex = (
        each.swapaxes(0, 1).reshape(-1, 4 * _TERMS) for each in (np.take_along_axis(slopes, used, 3), shifts)
    )
    terms = list(zip(*(map(tuple, each.tolist()) for each in by_simplex), strict=True))
    mean[:, start:stop], smallest[:, start:stop] = 0, np.inf
    for first in range(start, stop, _BLOCK):
        for number, own in enumerate(terms):
            out = mean[number // members], smallest[number // members]
            _add_simplex(first, min(first + _BLOCK, stop), values, *own, 1 / members, *out)


@loop_kernel
def _add_simplex(
    start: int,
    stop: int,
    values: np.ndarray,
    slopes: tuple[float, ...],
    shifts: tuple[int, ...],
    share: float,
    mean: np.ndarray,
    smallest: np.ndarray,
) -> None:
    for i in range(start, stop):
        a, b, c, d = 1.0, 0.0, 0.0, 1.0
        for n in range(_TERMS):
            a += slopes[n] * values[0, np.uint64(i + shifts[n])]
            b += slopes[n + _TERMS] * values[0, np.uint64(i + shifts[n + _TERMS])]
            c += slopes[n + 2 * _TERMS] * values[1, np.uint64(i + shifts[n + 2 * _TERMS])]
            d += slopes[n + 3 * _TERMS] * values[1, np.uint64(i + shifts[n + 3 * _TERMS])]
        determinant, least = a * d - b * c, smallest[np.uint64(i)]
        mean[np.uint64(i)] += share * determinant
        smallest[np.uint64(i)] = least if least < determinant else determinant


def differentiate(
    start: int,
    stop: int,
    values: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
    factor: np.ndarray,
    out: np.ndarray,
) -> None:
    """A 2×2 determinant is linear in each component, so its derivative is a small matrix times the other."""
    slopes = _slopes(weights, edges)
    mixed = (slopes[0, :, 0].T @ slopes[1, :, 1] - slopes[0, :, 1].T @ slopes[1, :, 0]) / len(edges)
    for k, matrix in enumerate((mixed, mixed.T)):
        at_rest = slopes[k, :, k].sum(axis=0)[:, None] / len(edges)
        for first in range(start, stop, _BLOCK):
            last = min(first + _BLOCK, stop)
            derivative = matrix @ [values[1 - k, first + shift : last + shift] for shift in offsets[1 - k]]
            derivative += at_rest
            np.multiply(derivative, factor[first:last], out=out[k, :, first:last], casting="same_kind")
