"""Nonlinear Gauss-Seidel on the merit function, around the cells that a step has left worst off.

A step's linearisation fails in few cells: those that crossed an edge of the template, or that folded. They
would cut the step for the whole image. Along one unknown, every simplex's volume is linear, so the merit
function itself is cheap to minimise there.
"""

import numpy as np

from ..core.compiled import loop_kernel, subroutine
from ..core.simplices import simplex_edges
from ..core.spline_image import cubic_2d, cubic_3d
from .model import stencil
from .model.cells import node_weights
from .model.elasticity import laplacian_couplings
from .problem import Iterate, Problem

_TRIALS = 6  # values of the merit function for one unknown
_LONGEST_MOVE = 1.0  # in cells; the template's slope says nothing of what lies further
_MOST_SHRINKAGE = 0.7  # of a simplex in one move, so that relaxation folds none


Tables = tuple[np.ndarray, np.ndarray, np.ndarray]  # node weights, edges, and room for a cell's nodes


def relaxed(
    problem: Problem,
    trial: Iterate,
    chosen: np.ndarray,
    mass: np.ndarray,
    epsilon: np.ndarray,
    least_gain: float,
) -> np.ndarray:
    """The trial's u after sweeps over the faces of the ``chosen`` cells.

    The sweeps lower S + ½ Σ (V·ρ_T(φ) − mass)²/ε + the fold penalty. A later one visits only the surroundings
    of the faces that gained more than ``least_gain``.
    """
    grid, folds = problem.grid, problem.folds
    offsets, edges = stencil.flat_offsets(grid), simplex_edges(grid.ndim)
    u = grid.with_mirrored_padding(trial.u)
    geometry = np.array(grid.strides), grid.is_cell, float(grid.boundary.mirror), offsets
    tables = node_weights(grid.ndim), edges, np.zeros((grid.ndim, 3**grid.ndim))
    elasticity = laplacian_couplings(grid).astype(float), 1.0 + problem.material.lam
    by_cell = trial.constraint.template.copy(), mass, 1 / epsilon, folds.threshold, folds.stiffness
    fields = problem.constraint.template.coefficients, *(np.asarray(each, float) for each in by_cell)
    count = offsets.shape[1]
    work = np.zeros((2, count * len(edges))), np.zeros((3, count * len(edges))), np.zeros((2, count))
    for _ in range(problem.settings.relaxation_sweeps):
        following = np.zeros_like(chosen)
        _sweep(u, chosen, following, float(least_gain), *geometry, tables, *elasticity, *fields, *work)
        if not (chosen := following).any():
            break
    return u * grid.is_unknown


@loop_kernel
def _sweep(
    u: np.ndarray,
    chosen: np.ndarray,
    following: np.ndarray,
    least_gain: float,
    strides: np.ndarray,
    is_cell: np.ndarray,
    mirror: float,
    offsets: np.ndarray,
    tables: Tables,
    couplings: np.ndarray,
    bulk: float,
    template: np.ndarray,
    density: np.ndarray,
    mass: np.ndarray,
    weight: np.ndarray,
    threshold: np.ndarray,
    fold_stiffness: np.ndarray,
    simplices: np.ndarray,
    deficits: np.ndarray,
    volumes: np.ndarray,
) -> None:
    """Minimise along each unknown in turn, by Gauss-Newton steps with backtracking.

    The last three arrays take a value and its slope, for the cells that the unknown shapes.
    """
    count, each = offsets.shape[1], len(tables[1])
    for face in range(strides[0], len(chosen)):
        for k in range(len(strides)):
            below = face - strides[k]
            if not ((chosen[face] | chosen[below]) & is_cell[face] & is_cell[below]):
                continue
            start = u[k, face]
            for moved in range(1, -1, -1):
                _assign(u, k, face, start + moved, strides, is_cell, mirror)
                for n in range(count):
                    cell, out = face - offsets[k, n], simplices[moved, n * each : (n + 1) * each]
                    if not is_cell[cell]:
                        for m in range(each):
                            out[m] = 1.0
                    elif template.ndim == 2:
                        _triangles(u, cell, strides[0], out)
                    else:
                        _tetrahedra(u, cell, offsets, tables, out)
            low, high = _room(face, offsets[k], threshold, fold_stiffness, simplices, deficits, volumes)
            force, stiffness = _elastic_terms(u, k, face, strides, is_cell, mirror, couplings, bulk)
            best = step = first = least = own = other = 0.0
            for trial in range(_TRIALS):
                t = best + step
                value, slope, curvature = _fold_terms(deficits, t)
                value += t * (force + stiffness * t / 2)
                slope, curvature = slope + force + stiffness * t, curvature + stiffness
                for n in range(count):
                    cell = face - offsets[k, n]
                    if is_cell[cell]:
                        sample, advection = density[cell], 0.0
                        if (cell == face) | (cell == below):
                            sample, advection = _density(template, u, cell, strides, k, t / 2)
                            own, other = sample if cell == face else own, sample if cell == below else other
                        volume = volumes[0, n] + t * volumes[1, n]
                        residual = volume * sample - mass[cell]
                        rate = volumes[1, n] * sample + volume * advection / 2
                        value += weight[cell] * residual * residual / 2
                        slope += weight[cell] * residual * rate
                        curvature += weight[cell] * rate * rate
                if trial == 0:
                    first = least = value
                if value <= least:
                    best, least, step = t, value, -slope / curvature
                    density[face], density[below] = own, other
                    step = low - t if t + step < low else high - t if t + step > high else step
                    if -slope * step < (least_gain if trial else least_gain / 4):
                        break
                else:
                    step /= 3
            _assign(u, k, face, start + best, strides, is_cell, mirror)
            for n in range(count):
                following[face - offsets[k, n]] |= first - least > least_gain


@subroutine
def _room(
    face: int,
    offsets: np.ndarray,
    threshold: np.ndarray,
    stiffness: np.ndarray,
    simplices: np.ndarray,
    deficits: np.ndarray,
    volumes: np.ndarray,
) -> tuple[float, float]:
    """The least and the greatest move. Also fill in V, and each simplex's θV − a with its stiffness."""
    each, falling, rising = simplices.shape[1] // len(offsets), 1 / _LONGEST_MOVE, 1 / _LONGEST_MOVE
    for n in range(len(offsets)):
        cell, volume, moved = face - offsets[n], 0.0, 0.0
        for m in range(n * each, (n + 1) * each):
            volume, moved = volume + simplices[0, m] / each, moved + simplices[1, m] / each
        volumes[0, n], volumes[1, n] = volume, moved - volume
        for m in range(n * each, (n + 1) * each):
            size, rate = simplices[0, m], simplices[1, m] - simplices[0, m]
            deficits[0, m] = threshold[cell] * volume - size
            deficits[1, m] = threshold[cell] * (moved - volume) - rate
            deficits[2, m] = stiffness[cell]
            share = rate / (_MOST_SHRINKAGE * size) if size > 0 else 0.0
            rising, falling = share if share > rising else rising, -share if -share > falling else falling
    return -1 / rising, 1 / falling


@subroutine
def _fold_terms(deficits: np.ndarray, t: float) -> tuple[float, float, float]:
    """The fold penalty after a move of t, with its slope and curvature."""
    value = slope = curvature = 0.0
    for m in range(deficits.shape[1]):
        residual, rate = deficits[0, m] + t * deficits[1, m], deficits[1, m]
        weight = deficits[2, m] * (residual > 0)
        value += weight * residual * residual / 2
        slope += weight * residual * rate
        curvature += weight * rate * rate
    return value, slope, curvature


@subroutine
def _elastic_terms(
    u: np.ndarray,
    k: int,
    face: int,
    strides: np.ndarray,
    is_cell: np.ndarray,
    mirror: float,
    couplings: np.ndarray,
    bulk: float,
) -> tuple[float, float]:
    """One unknown's entry of A·u, and of A's diagonal."""
    force, stiffness, below = 0.0, 2 * bulk, face - strides[k]
    for j in range(len(strides)):
        stride, coupling = strides[j], couplings[k, j]
        force += coupling * (2 * u[k, face] - u[k, face - stride] - u[k, face + stride])
        force += bulk * (u[j, below + stride] - u[j, below] - u[j, face + stride] + u[j, face])
        walls = 2 - is_cell[face - stride] - is_cell[face + stride]
        stiffness += coupling * (2 - (j != k) * walls * mirror)
    return force, stiffness


@subroutine
def _assign(
    u: np.ndarray, k: int, face: int, value: float, strides: np.ndarray, is_cell: np.ndarray, mirror: float
) -> None:
    """Set an unknown, and the ghost values that mirror it."""
    u[k, face] = value
    for j in range(len(strides)):
        for step in (-strides[j], strides[j]):
            if j != k and not is_cell[face + step]:
                u[k, face + step] = mirror * value
                for i in range(j):
                    for other in (-strides[i], strides[i]):
                        if i != k and not is_cell[face + other]:
                            u[k, face + step + other] = mirror * mirror * value


@subroutine
def _density(
    template: np.ndarray, u: np.ndarray, cell: int, strides: np.ndarray, k: int, shift: float
) -> tuple[float, float]:
    """ρ_T and its slope along axis k, at a cell's centre shifted along that axis."""
    first = second = third = 0.0
    for j in range(len(strides)):
        index = (cell % strides[j - 1] if j else cell) // strides[j]
        position = index - 1 + (u[j, cell] + u[j, cell + strides[j]]) / 2 + (j == k) * shift
        first, second, third = second, third, position
    if template.ndim == 2:
        value, along_y, along_x = cubic_2d(template, second, third)
        return value, along_x if k else along_y
    value, along_z, along_y, along_x = cubic_3d(template, first, second, third)
    return value, along_x if k == 2 else along_y if k else along_z


@subroutine
def _triangles(u: np.ndarray, cell: int, row: int, out: np.ndarray) -> None:
    """The relative areas of one cell's triangles: two for each corner."""
    top, bottom, left, right = u[0, cell], u[0, cell + row], u[1, cell], u[1, cell + 1]
    height, width = 1 + bottom - top, 1 + right - left
    for corner in range(4):
        y, x = 2 * (corner >> 1) - 1, 2 * (corner & 1) - 1
        # How those four values differ in the neighbours on this corner's sides.
        d_top, d_bottom = u[0, cell + x] - top, u[0, cell + x + row] - bottom
        d_left, d_right = u[1, cell + y * row] - left, u[1, cell + y * row + 1] - right
        d_y, d_x = d_bottom if y > 0 else d_top, d_right if x > 0 else d_left
        out[2 * corner] = height * (width + (d_right - d_left) / 2) - x * y * d_y * (d_right + d_left) / 2
        out[2 * corner + 1] = width * (height + (d_bottom - d_top) / 2) - x * y * d_x * (d_bottom + d_top) / 2


@subroutine
def _tetrahedra(u: np.ndarray, cell: int, offsets: np.ndarray, tables: Tables, out: np.ndarray) -> None:
    """The relative volumes of one cell's tetrahedra."""
    weights, edges, x = tables
    for k in range(3):
        for node in range(27):
            x[k, node] = node // (9, 3, 1)[k] % 3
        for entry in range(weights.shape[2]):
            value = 2 * u[k, cell + offsets[k, entry]]
            for node in range(27):
                x[k, node] += weights[k, node, entry] * value
    for t in range(len(edges)):
        a, b, c, d = edges[t, 0, 0], edges[t, 0, 1], edges[t, 1, 0], edges[t, 1, 1]
        e, f = edges[t, 2, 0], edges[t, 2, 1]
        q0, q1, q2 = x[0, d] - x[0, c], x[1, d] - x[1, c], x[2, d] - x[2, c]
        r0, r1, r2 = x[0, f] - x[0, e], x[1, f] - x[1, e], x[2, f] - x[2, e]
        out[t] = (
            (x[0, b] - x[0, a]) * (q1 * r2 - q2 * r1)
            + (x[1, b] - x[1, a]) * (q2 * r0 - q0 * r2)
            + (x[2, b] - x[2, a]) * (q0 * r1 - q1 * r0)
        )
