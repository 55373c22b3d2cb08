"""The runs of the doubts' benchmark: each kind of pair, with the options that users would try on it."""

from dataclasses import dataclass, field, replace
from itertools import chain, product

import cases
import contrasts
import data
import faults
import numpy as np
from cases import Case, mean_distance
from scipy import ndimage

EXACT, MOTION, TRACK = ({"preset": name} for name in ("exact", "motion", "track"))
PRESETS = (EXACT, MOTION, TRACK)
_LEAST_MOTION = 2.0  # pixels; where nothing moved, an error is measured against this


@dataclass
class Trial:
    case: Case
    runs: tuple[dict, ...] = PRESETS  # the options of each run
    inputs: dict = field(default_factory=dict)  # masks and landmarks
    scale: float | None = None  # what an error is a share of; by default the error without motion

    def share(self, displacement):
        """The share of the error that is left, which is infinite if there is no true motion."""
        error = self.case.error(displacement)
        return error if np.isinf(error) else error / (self.scale or self.case.initial_error)


def _scenes(tuning, counts, kinds, first_seed):
    """Each specimen once, with the ``kinds`` in turn: the case, its true motion and the pixels to score."""
    for name, (image, seed) in cases.scene_seeds(tuning).items():
        kind = kinds[seed % len(kinds)]
        reference, template, truth, scored = data.scenes().scene(image, kind, first_seed + seed, counts)
        yield Case(name, kind, reference, template, mean_distance(truth, scored)), truth, scored


def scenes(tuning):
    real = ("hands",) if tuning else ("hands", "speckle", "kidney")
    return map(Trial, chain(cases.scenes(tuning), cases.volumes(tuning), map(cases.real, real)))


def few_photons(tuning):
    for first_seed, kinds in ((1000, ("closed", "bleach", "flash")), (2000, ("drift", "stretch", "all"))):
        yield from (Trial(case) for case, _, _ in _scenes(tuning, 40, kinds, first_seed))


def nothing_moved(tuning):
    """Two exposures of a still specimen."""
    for name, (image, seed) in cases.scene_seeds(tuning).items():
        clean, rng = (
            data.scenes().scene(image, "closed", seed, 1e9)[1] / 1e9,
            np.random.default_rng([11, seed]),
        )
        counts = (40, 400)[seed % 2]
        pair = rng.poisson(counts * clean, (2, *clean.shape))
        case = Case(name, f"{counts} counts", *pair, mean_distance(0.0, clean > 0.15))
        yield Trial(case, (MOTION, TRACK), scale=_LEAST_MOTION)


def no_true_motion(tuning):
    return map(Trial, cases.without_motion(tuning))


def two_contrasts(tuning):
    found = chain(contrasts.two_contrasts(tuning), contrasts.two_contrasts_in_3d(tuning))
    for number, case in enumerate(found):
        yield Trial(case, (TRACK, (EXACT, MOTION, TRACK | {"match": "brightness"})[number % 3]))


def tracer_uptake(tuning):
    """Two frames of a dynamic PET. Blood fades while the organs fill, and the body stays or shifts."""
    for seed, (counts, shift) in enumerate(product((15, 60, 300), (0, 0, 3, 5))):
        rng, x = np.random.default_rng([7, tuning, seed]), np.indices((96, 96), dtype=float)
        angle = rng.uniform(0, 2 * np.pi)
        truth = shift * np.reshape([np.cos(angle), np.sin(angle)], (2, 1, 1)) + 0 * x
        centres = np.concatenate([[[48, 48]], rng.uniform(28, 68, (6, 2))])[..., None, None]
        radii = np.concatenate([[[32, 38]], rng.uniform(4, 12, (6, 2))])[..., None, None]
        late = np.array([0.25, *rng.uniform(0.3, 1, 6)])
        early = late * rng.lognormal(-0.5, 0.9, 7)
        pair = []
        for at, activities in ((x + truth, late), (x, early)):
            image = np.zeros(x.shape[1:])
            for centre, radius, activity in zip(centres, radii, activities, strict=True):
                inside = np.clip(radius.min() * (1 - np.linalg.norm((at - centre) / radius, axis=0)), 0, 1)
                image += inside * (activity - image)
            pair.append(rng.poisson(counts * ndimage.gaussian_filter(image + 0.01, 1.3)))
        body = np.linalg.norm((x + truth - centres[0]) / radii[0], axis=0) < 1
        case = Case(f"seed {seed}", f"{counts} counts, {shift} px", *pair, mean_distance(truth, body))
        yield Trial(case, scale=max(shift, _LEAST_MOTION))


def separate_cells(tuning):
    """The error is that of the worst cell, as a share of the cells' mean motion."""
    for seed in range(100, 110) if tuning else range(12):
        reference, template, points, targets = data.scenes().separate_cells(seed)

        def error(displacement, points=points, targets=targets):
            moves = [ndimage.map_coordinates(u, points.T, order=1) for u in displacement]
            return np.linalg.norm(points + np.transpose(moves) - targets, axis=1).max()

        case = Case(f"seed {seed}", "separate cells", reference, template, error)
        yield Trial(case, (TRACK,), scale=np.linalg.norm(targets - points, axis=1).mean())


def missing_parts(tuning):
    """A ninth of the template shows other tissue, an even grey or black. The error is the worst in it."""
    for seed, (case, truth, _) in enumerate(_scenes(tuning, 400, ("drift",), 9000)):
        side = min(case.template.shape) // 3
        part = (slice(side, 2 * side),) * 2
        grey = np.random.default_rng([12, tuning, seed]).poisson(case.template[part].mean(), (side, side))

        def error(displacement, truth=truth, part=part):
            return np.linalg.norm(displacement - truth, axis=0)[part].max()

        for kind, values in (("other", case.template[part][::-1, ::-1]), ("grey", grey), ("black", 0)):
            template = case.template.copy()
            template[part] = values
            yield Trial(replace(case, kind=kind, template=template, error=error), (TRACK,))


def faint_on_a_high_ground(tuning):
    """Blobs of 100 or 300 counts on a ground of 2,000, all with photon noise, that shift by 3 pixels."""
    for seed, (counts, width, size) in enumerate(product((100, 300), (3, 6, 10), (64, 160))):
        rng, x = np.random.default_rng([8, tuning, seed]), np.indices((size, size), dtype=float)
        angle = rng.uniform(0, 2 * np.pi)
        truth = 3 * np.reshape([np.cos(angle), np.sin(angle)], (2, 1, 1)) + 0 * x
        centres = rng.uniform(0.15, 0.85, (max(size**2 // (100 * width**2), 3), 2, 1, 1)) * size
        blobs = [
            np.exp(-np.square(at - centres).sum(axis=1) / (2 * width**2)).sum(axis=0) for at in (x + truth, x)
        ]
        pair = (rng.poisson(2000 + counts * each) for each in blobs)
        name = f"{counts} counts, σ = {width}"
        yield Trial(Case(name, f"{size}²", *pair, mean_distance(truth, blobs[0] > 0.2)))


def small_masks(tuning):
    """Only a disc of the reference counts, and the error is that in the disc."""
    for first_seed, radius in enumerate((2, 4, 8, 20), 3):
        for case, truth, scored in _scenes(tuning, 400, ("drift", "stretch", "all"), 1000 * first_seed):
            inner = ndimage.distance_transform_edt(np.pad(scored, 1))[1:-1, 1:-1]
            centre = np.reshape(np.unravel_index(inner.argmax(), inner.shape), (2, 1, 1))
            mask = np.linalg.norm(np.indices(inner.shape) - centre, axis=0) <= radius
            masked = replace(case, kind=f"radius {radius}", error=mean_distance(truth, mask))
            yield Trial(masked, (TRACK,), {"mask": mask}, max(masked.initial_error, _LEAST_MOTION))


def camera_defects(tuning):
    for seed, (case, _, _) in enumerate(_scenes(tuning, 400, ("closed", "drift", "all"), 7000)):
        for kind in faults.DEFECTS[seed % 3 :: 3]:
            spoilt = faults.with_defects(case, kind, np.random.default_rng([9, tuning, seed]))
            yield Trial(replace(spoilt, kind=kind), (MOTION, TRACK))


def misplaced_landmarks(tuning):
    """Ten pairs, of which two lie 15 to 50 pixels off."""
    for seed, (case, truth, scored) in enumerate(_scenes(tuning, 100, ("drift", "stretch", "all"), 8000)):
        rng = np.random.default_rng([10, tuning, seed])
        distance = min(rng.uniform(15, 50), min(scored.shape) / 2)
        yield Trial(
            case, (TRACK,), {"landmarks": faults.with_landmarks(truth, scored, rng, 10, 2, distance)[1]}
        )


KINDS = {
    each.__name__: each
    for each in (
        scenes,
        few_photons,
        nothing_moved,
        no_true_motion,
        two_contrasts,
        tracer_uptake,
        separate_cells,
        missing_parts,
        faint_on_a_high_ground,
        small_masks,
        camera_defects,
        misplaced_landmarks,
    )
}
