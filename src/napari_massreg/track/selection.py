"""Choose between fits of the same images: from other starts, and with kept or free mass."""

from dataclasses import dataclass, replace

import numpy as np

from .agreement import agreement
from .data_terms.image import Misfit
from .estimate import Guess
from .level import Level
from .settings import SplineSettings
from .volume import Volume

_CLEARLY_BETTER = 1.1  # a later start must agree this much better than an earlier one
_LEAST_VOLUME = 0.1  # a coarse fit may still fold


@dataclass(frozen=True)
class Rival:
    guess: Guess
    misfit: Misfit
    level: Level
    start: Guess


def misfit_ratio(rival: Rival, other: Rival, settings: SplineSettings) -> float:
    """Of the residuals' variances, in the textured parts."""
    floor = settings.variance_floor * other.misfit.variance
    ratios = np.log((rival.misfit.local_variance + floor) / (other.misfit.local_variance + floor))
    return float(np.exp(np.average(ratios, weights=other.misfit.texture)))


def unless_astray(level: Level, rival: Rival, settings: SplineSettings) -> Guess:
    """Shading is all that a faint image's coarse levels show, and it may have led them from a good start."""
    start = replace(rival.start, offset=rival.guess.offset)
    is_astray = agreement(level, start)[0] > agreement(level, rival.guess)[0] + settings.astray
    return start if is_astray else rival.guess


def best_starts(level: Level, rivals: list[Rival]) -> list[Rival]:
    """One for free mass, then one for kept mass, as far as there are any."""
    found = []
    for keeps_mass in (False, True):
        alike = [rival for rival in rivals if rival.guess.keeps_mass == keeps_mass]
        if len(alike) > 1:
            measures = np.array([agreement(level, rival.guess) for rival in alike])
            scores = measures[:, 0].clip(0) * measures[:, 1] ** 0.25
            alike = [alike[np.argmax(_CLEARLY_BETTER * scores >= scores.max())]]
        found += alike
    return found


def kept_or_free(level: Level, free: Rival, kept: Rival, settings: SplineSettings) -> Rival:
    """Mass is kept if one gain fits nearly as well as many, and the next level's detail bears it out.

    Compression can imitate any change of brightness, but it then moves the detail to the wrong place.
    """
    misfit = misfit_ratio(kept, free, settings)
    if misfit > settings.faint_misfit:
        return free
    own, other = (agreement(level, rival.guess)[0] for rival in (kept, free))
    if own > other + settings.visible_compression:
        return kept
    if misfit > settings.kept_misfit[_compression_seen(free, kept) > settings.seen_compression]:
        return free
    allowed = min(settings.kept_disagreement * (1 - other), settings.kept_agreement * other)
    return kept if other - own <= (2 if misfit < settings.clear_misfit else 1) * allowed else free


def _compression_seen(free: Rival, kept: Rival) -> float:
    """The share of the kept map's compression that the free one has too: the slope of log V on log V."""
    image = free.level.reference
    weight = free.misfit.brightness.weight * np.linalg.norm(np.gradient(image), axis=0) + 1e-100
    volume = Volume(free.guess.lattice, image.shape)
    logs = [
        np.log(volume.to_pixels(volume(rival.guess.coefficients)[0]).clip(_LEAST_VOLUME)).ravel()
        for rival in (free, kept)
    ]
    covariance = np.cov(logs, aweights=weight.ravel(), bias=True)
    return float(covariance[0, 1] / (covariance[1, 1] + 1e-300))
