"""Nonlinear Gauss-Seidel on the merit function, around the cells that a step has left worst off.

A step's linearisation fails in few cells: those that crossed an edge of the template, or that folded. They
would cut the step for the whole image. Along one unknown, every simplex's volume is linear, so the merit
function itself is cheap to minimise there.
"""

from typing import NamedTuple

import numpy as np

from ..core.compiled import loop_kernel
from ..core.simplices import simplex_edges
from ..core.spline_image import cubic_2d, cubic_3d
from .model import stencil
from .model.cells import node_weights
from .model.elasticity import laplacian_couplings
from .problem import Problem

_TRIALS = 6  # values of the merit function for one unknown
_LONGEST_MOVE = 1.0  # in cells; the template's slope says nothing of what lies further
_MOST_SHRINKAGE = 0.7  # of a simplex in one move, so that relaxation folds none


class _Geometry(NamedTuple):
    strides: np.ndarray
    is_cell: np.ndarray
    mirror: float
    offsets: np.ndarray  # of a cell's stencil, for each component
    node_weights: np.ndarray
    edges: np.ndarray


class _Terms(NamedTuple):
    """The merit function is S + ½ Σ (V·ρ_T(φ) − mass)²/ε + the fold penalty."""

    couplings: np.ndarray
    bulk: float
    mass: np.ndarray
    epsilon: np.ndarray
    fold_threshold: np.ndarray
    fold_stiffness: np.ndarray


class _Work(NamedTuple):
    """What is known of the cells that one unknown shapes. A first axis of 2 holds a value and its slope."""

    cells: np.ndarray
    simplices: np.ndarray  # (2, cells, simplices)
    volumes: np.ndarray  # (2, cells)
    centres: np.ndarray  # (cells, d)
    densities: np.ndarray
    nodes: np.ndarray  # (d, 3^d)


def relaxed(
    problem: Problem,
    u: np.ndarray,
    chosen: np.ndarray,
    mass: np.ndarray,
    epsilon: np.ndarray,
    least_gain: float,
) -> np.ndarray:
    """``u`` after sweeps over the faces of the ``chosen`` cells, which pull each cell towards ``mass``.

    A later sweep visits only the surroundings of the faces that gained more than ``least_gain``.
    """
    grid, folds = problem.grid, problem.folds
    offsets, edges = stencil.flat_offsets(grid), simplex_edges(grid.ndim)
    geometry = _Geometry(
        np.array(grid.strides),
        grid.is_cell,
        float(grid.boundary.mirror),
        offsets,
        node_weights(grid.ndim),
        edges,
    )
    bulk = 1.0 + problem.material.lam
    terms = _Terms(
        laplacian_couplings(grid).astype(float),
        bulk,
        mass,
        epsilon.astype(float),
        folds.threshold,
        folds.stiffness,
    )
    count = offsets.shape[1]
    work = _Work(
        np.zeros(count, int),
        np.zeros((2, count, len(edges))),
        np.zeros((2, count)),
        np.zeros((count, grid.ndim)),
        np.zeros(count),
        np.zeros((grid.ndim, 3**grid.ndim)),
    )
    u, template = grid.with_mirrored_padding(u), problem.constraint.template.coefficients
    for _ in range(problem.settings.relaxation_sweeps):
        following = np.zeros_like(chosen)
        _sweep(u, chosen, following, float(least_gain), template, geometry, terms, work)
        if not (chosen := following).any():
            break
    return u * grid.is_unknown


@loop_kernel
def _sweep(
    u: np.ndarray,
    chosen: np.ndarray,
    following: np.ndarray,
    least_gain: float,
    template: np.ndarray,
    geometry: _Geometry,
    terms: _Terms,
    work: _Work,
) -> None:
    strides, is_cell = geometry.strides, geometry.is_cell
    for face in range(strides[0], len(chosen)):
        for k in range(len(strides)):
            below = face - strides[k]
            if not ((chosen[face] or chosen[below]) and is_cell[face] and is_cell[below]):
                continue
            count = _gather(u, k, face, template, geometry, work)
            move, gain = _minimise(u, k, face, count, least_gain, template, geometry, terms, work)
            _assign(u, k, face, u[k, face] + move, geometry)
            if gain > least_gain:
                for n in range(count):
                    following[work.cells[n]] = True


@loop_kernel
def _gather(u: np.ndarray, k: int, face: int, template: np.ndarray, geometry: _Geometry, work: _Work) -> int:
    """Fill ``work`` for component k on one face, and count the cells that it shapes."""
    strides, simplices, count, value = geometry.strides, work.simplices, 0, u[k, face]
    for entry in range(geometry.offsets.shape[1]):
        cell = face - geometry.offsets[k, entry]
        if geometry.is_cell[cell]:
            work.cells[count] = rest = cell
            for j in range(len(strides)):
                index = rest // strides[j]
                rest -= index * strides[j]
                work.centres[count, j] = index - 1 + (u[j, cell] + u[j, cell + strides[j]]) / 2
            work.densities[count] = _density(template, work.centres, count, k, 0.0)[0]
            count += 1
    for moved in range(1, -1, -1):
        _assign(u, k, face, value + moved, geometry)
        for n in range(count):
            if template.ndim == 2:
                _triangles(u, work.cells[n], strides[0], simplices[moved, n])
            else:
                _tetrahedra(u, work.cells[n], geometry, work.nodes, simplices[moved, n])
    for n in range(count):
        total = slope = 0.0
        for m in range(simplices.shape[2]):
            simplices[1, n, m] -= simplices[0, n, m]
            total, slope = total + simplices[0, n, m], slope + simplices[1, n, m]
        work.volumes[0, n], work.volumes[1, n] = total / simplices.shape[2], slope / simplices.shape[2]
    return count


@loop_kernel
def _minimise(
    u: np.ndarray,
    k: int,
    face: int,
    count: int,
    least_gain: float,
    template: np.ndarray,
    geometry: _Geometry,
    terms: _Terms,
    work: _Work,
) -> tuple[float, float]:
    """The move of one unknown, by Gauss-Newton steps with backtracking, and what it gains."""
    force, stiffness = _elastic_terms(u, k, face, geometry, terms)
    simplices, below = work.simplices, face - geometry.strides[k]
    low, high = -_LONGEST_MOVE, _LONGEST_MOVE
    for n in range(count):
        for m in range(simplices.shape[2]):
            room, rate = _MOST_SHRINKAGE * simplices[0, n, m], simplices[1, n, m]
            if room > 0 and room + rate * low < 0:
                low = -room / rate
            if room > 0 and room + rate * high < 0:
                high = -room / rate
    best = step = first = least = 0.0
    for trial in range(_TRIALS):
        t = best + step
        value, slope, curvature = t * (force + stiffness * t / 2), force + stiffness * t, stiffness
        for n in range(count):
            cell, density, advection = work.cells[n], work.densities[n], 0.0
            if cell == face or cell == below:  # noqa: SIM109
                density, advection = _density(template, work.centres, n, k, t / 2)
            volume, growth = work.volumes[0, n] + t * work.volumes[1, n], work.volumes[1, n]
            residual, rate = volume * density - terms.mass[cell], growth * density + volume * advection / 2
            weight, threshold = 1 / terms.epsilon[cell], terms.fold_threshold[cell]
            value += weight * residual * residual / 2
            slope += weight * residual * rate
            curvature += weight * rate * rate
            for m in range(simplices.shape[2]):
                residual = threshold * volume - simplices[0, n, m] - t * simplices[1, n, m]
                if residual > 0:
                    weight, rate = terms.fold_stiffness[cell], threshold * growth - simplices[1, n, m]
                    value += weight * residual * residual / 2
                    slope += weight * residual * rate
                    curvature += weight * rate * rate
        if trial == 0:
            first = least = value
        if value <= least:
            best, least, step = t, value, -slope / curvature
            step = low - t if t + step < low else high - t if t + step > high else step
            if -slope * step < (least_gain if trial else least_gain / 4):
                break
        else:
            step /= 3
    return best, first - least


@loop_kernel
def _elastic_terms(
    u: np.ndarray, k: int, face: int, geometry: _Geometry, terms: _Terms
) -> tuple[float, float]:
    """One unknown's entry of A·u, and of A's diagonal."""
    force, stiffness, below = 0.0, 2 * terms.bulk, face - geometry.strides[k]
    for j in range(len(geometry.strides)):
        stride, coupling = geometry.strides[j], terms.couplings[k, j]
        force += coupling * (2 * u[k, face] - u[k, face - stride] - u[k, face + stride])
        force += terms.bulk * (u[j, below + stride] - u[j, below] - u[j, face + stride] + u[j, face])
        walls = 2 - geometry.is_cell[face - stride] - geometry.is_cell[face + stride]
        stiffness += coupling * (2 - (j != k) * walls * geometry.mirror)
    return force, stiffness


@loop_kernel
def _assign(u: np.ndarray, k: int, face: int, value: float, geometry: _Geometry) -> None:
    """Set an unknown, and the ghost values that mirror it."""
    strides, is_cell, mirror = geometry.strides, geometry.is_cell, geometry.mirror
    u[k, face] = value
    for j in range(len(strides)):
        for step in (-strides[j], strides[j]):
            if j != k and not is_cell[face + step]:
                u[k, face + step] = mirror * value
                for i in range(j):
                    for other in (-strides[i], strides[i]):
                        if i != k and not is_cell[face + other]:
                            u[k, face + step + other] = mirror * mirror * value


@loop_kernel
def _density(template: np.ndarray, centres: np.ndarray, n: int, k: int, shift: float) -> tuple[float, float]:
    """ρ_T and its slope along axis k, at the n-th centre shifted along that axis."""
    first, second = centres[n, 0] + (k == 0) * shift, centres[n, 1] + (k == 1) * shift
    if template.ndim == 2:
        value, along_y, along_x = cubic_2d(template, first, second)
        return value, along_x if k else along_y
    value, along_z, along_y, along_x = cubic_3d(template, first, second, centres[n, 2] + (k == 2) * shift)
    return value, along_x if k == 2 else along_y if k else along_z


@loop_kernel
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


@loop_kernel
def _tetrahedra(u: np.ndarray, cell: int, geometry: _Geometry, x: np.ndarray, out: np.ndarray) -> None:
    """The relative volumes of one cell's tetrahedra. ``x`` takes its nodes, in half cells."""
    weights, edges = geometry.node_weights, geometry.edges
    for k in range(3):
        for node in range(27):
            x[k, node] = node // (9, 3, 1)[k] % 3
        for entry in range(weights.shape[2]):
            value = 2 * u[k, cell + geometry.offsets[k, entry]]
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
