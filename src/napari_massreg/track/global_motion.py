"""The global motion that best takes some points to others."""

import numpy as np

_CLICK_ERROR = 1.0  # in pixels of the images' own grid


def fitted_motion(kind: str, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The homogeneous "translation", "rigid" or "affine" motion that best takes ``points`` to ``targets``.

    Both have the shape (n, d). What too few points leave open goes to no turn and no strain. The turn is that
    of Kabsch (1976), "A solution for the best rotation to relate two sets of vectors".
    """
    ndim, centre, its_centre = points.shape[1], points.mean(axis=0), targets.mean(axis=0)
    motion, covariance = np.eye(ndim + 1), (targets - its_centre).T @ (points - centre)
    ridge = (1e-6 * abs(covariance).max() + _CLICK_ERROR**2) * np.eye(ndim)
    if kind != "translation":
        left, _, right = np.linalg.svd(covariance + ridge)
        left[:, -1] *= np.sign(np.linalg.det(left @ right))
        motion[:-1, :-1] = left @ right
    if kind == "affine":
        spread = (points - centre).T @ (points - centre) + ridge
        matrix = (covariance + motion[:-1, :-1] @ ridge) @ np.linalg.inv(spread)
        if np.linalg.det(matrix) > 0:  # a mirror image would be folded everywhere
            motion[:-1, :-1] = matrix
    motion[:-1, -1] = its_centre - motion[:-1, :-1] @ centre
    return motion
