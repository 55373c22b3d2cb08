"""The map's definition in plain NumPy and Python, and the maps that the tests share."""

import math
from itertools import permutations, product

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline, RegularGridInterpolator

from napari_massreg.deformation import from_faces, from_spline

quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)
shapes = st.tuples(*[st.integers(1, 24)] * 2) | st.tuples(*[st.integers(1, 8)] * 3)


def smooth_faces(shape, rng, strain=0.5):
    """Low sine modes whose gradient stays below ``strain``, so that nothing folds."""
    faces = []
    for component in range(len(shape)):
        u = rng.uniform(-1, 1) * strain * min(shape) / (2 * np.pi * len(shape))
        for axis, n in enumerate(shape):
            x = np.arange(n + 1) / n if axis == component else (np.arange(n) + 0.5) / n
            u = np.multiply.outer(u, np.sin(np.pi * rng.integers(1, 3) * x))
        faces.append(u)
    return faces


def rough_faces(shape, rng, size):
    return [rng.uniform(-size, size, np.add(shape, step)) for step in np.eye(len(shape), dtype=int)]


def random_affine(shape, rng, size=0.2):
    """A turn, stretch and shift about the image's centre."""
    ndim, centre = len(shape), (np.array(shape) - 1) / 2
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1] += rng.uniform(-size, size, (ndim, ndim))
    matrix[:-1, -1] = centre - matrix[:-1, :-1] @ centre + rng.uniform(-1, 1, ndim)
    return matrix


@st.composite
def smooth_maps(draw, affine=False):
    shape, rng = draw(shapes), np.random.default_rng(draw(seeds))
    return from_faces(
        smooth_faces(shape, rng),
        rng.uniform(0.2, 5, len(shape)),
        sliding=draw(st.booleans()),
        affine=random_affine(shape, rng) if affine and draw(st.booleans()) else None,
    )


def random_spline(shape, rng, size=0.1, boundary="open", affine=None, knots=5):
    """Coefficients of up to ``size`` times the knots' spacing."""
    intervals = np.maximum(np.array(shape) // knots, 2)
    coefficients = rng.uniform(-size, size, (len(shape), *intervals + 3)) * min(shape / intervals)
    for k, axis in np.ndindex(len(shape), len(shape)):
        if boundary == "fixed" or (boundary == "sliding" and axis == k):  # odd about the wall
            layers = np.moveaxis(coefficients[k], axis, 0)
            layers[[1, -2]], layers[[0, -1]] = 0, -layers[[2, -3]]
    return from_spline(coefficients, shape, rng.uniform(0.2, 5, len(shape)), boundary=boundary, affine=affine)


@st.composite
def spline_maps(draw, size=0.1):
    shape, rng = draw(shapes), np.random.default_rng(draw(seeds))
    boundary = draw(st.sampled_from(["open", "fixed", "sliding"]))
    return random_spline(
        shape, rng, size, boundary, random_affine(shape, rng) if draw(st.booleans()) else None
    )


def spline_nodes(coefficients, shape):
    """u on the half grid, by SciPy's B-splines."""
    for axis, n in enumerate(shape, 1):
        intervals = coefficients.shape[axis] - 3
        knots = np.arange(-3, intervals + 4) * n / intervals - 0.5
        coefficients = BSpline(knots, coefficients, 3, axis=axis)(np.arange(-1, 2 * n) / 2)
    return coefficients


def half_grid(shape):
    """The nodes' positions, as (*(2n + 1), d)."""
    return np.stack(np.meshgrid(*[np.arange(-1, 2 * n) / 2 for n in shape], indexing="ij"), axis=-1)


def mapped_nodes(faces, sliding=False, affine=None):
    """φ on the half grid."""
    shape = np.min([face.shape for face in faces], axis=0)
    grid = half_grid(shape)
    nodes = grid.copy()
    for component, face in enumerate(faces):
        across = [(0, 0) if axis == component else (1, 1) for axis in range(len(shape))]
        values = np.pad(face, across, "edge" if sliding else "constant")
        np.moveaxis(values, component, 0)[[0, -1]] = 0
        places = [
            np.arange(n + 1) - 0.5 if axis == component else np.r_[-0.5, :n, n - 0.5]
            for axis, n in enumerate(shape)
        ]
        nodes[..., component] += RegularGridInterpolator(places, values)(grid)
    return nodes if affine is None else nodes @ affine[:-1, :-1].T + affine[:-1, -1]


def simplices(nodes):
    """Yield each simplex's cell, its vertices, and the sign that its volume has when undeformed."""
    ndim = nodes.shape[-1]
    for signs, order in product(product((-1, 1), repeat=ndim), permutations(range(ndim))):
        steps = np.diag(signs)[list(order)]
        path = np.cumsum([[0] * ndim, *steps], axis=0)
        for cell in np.ndindex(*(size // 2 for size in nodes.shape[:-1])):
            yield cell, nodes[*(2 * np.array(cell) + 1 + path).T], round(np.linalg.det(steps))


def volume(vertices):
    return np.linalg.det(vertices[1:] - vertices[0]) / math.factorial(vertices.shape[1])


def overlaps(nodes, source):
    """The signed overlap of every cell with every pixel of an image of shape ``source``."""
    shape = tuple(size // 2 for size in nodes.shape[:-1])
    table = np.zeros((*shape, *source))
    for cell, vertices, sign in simplices(nodes):
        for pixel, piece in _pieces((vertices + 0.5).tolist(), sign * volume(vertices)):
            if all(0 <= index < n for index, n in zip(pixel, source, strict=True)):
                table[*cell, *pixel] += piece
    return table.reshape(math.prod(shape), -1)


def _pieces(vertices, size):
    """Split a simplex on an edge that crosses a pixel's wall, until each piece lies in one pixel."""
    for axis in range(len(vertices[0])):
        heights = [vertex[axis] for vertex in vertices]
        low, high = min(heights), max(heights)
        wall = math.floor(low) + 1
        if high > wall:
            ends, share = (heights.index(low), heights.index(high)), (wall - low) / (high - low)
            p, q = vertices[ends[0]], vertices[ends[1]]
            cut = [a + share * (b - a) for a, b in zip(p, q, strict=True)]
            cut[axis] = wall
            for end, part in zip(ends, (1 - share, share), strict=True):
                yield from _pieces([*vertices[:end], cut, *vertices[end + 1 :]], part * size)
            return
    yield [math.floor(min(heights)) for heights in zip(*vertices, strict=True)], size
