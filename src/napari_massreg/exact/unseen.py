"""Give the SQP, which matches every pixel, something to match where a mask leaves pixels out.

A smooth map is fitted to what both images see. Each image is then continued by what that map brings from the
other, so the unseen pixels neither pull nor hold.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..core.pair import Masses
from ..deformation import Deformation
from ..options import Options
from ..result import Status
from ..track.pair import SplineRun
from ..update import Update, as_part

_SHARE_OF_WORK = 0.3
_WHOLLY = 0.99


def with_unseen_filled(
    masses: Masses, spacing: tuple[float, ...], options: Options, run: Callable[[Masses], Iterable[Update]]
) -> Iterator[Update]:
    """``run`` solves once there are no masks."""
    smooth = Options(
        preset="motion", mu=options.mu, lam=options.lam, boundary=options.boundary, prealign=options.prealign
    )
    first = SplineRun(masses, spacing, smooth)  # raises at the call

    def updates() -> Iterator[Update]:
        for update in first:
            yield replace(as_part(update, 0, _SHARE_OF_WORK), status=Status.UNFINISHED)
        solution = update.solution()
        for update in run(_filled(masses, solution.deformation, solution.mass_factor)):
            yield as_part(update, _SHARE_OF_WORK, 1)

    return updates()


def _filled(masses: Masses, deformation: Deformation, mass_factor: float) -> Masses:
    (mask, template_mask), everywhere = masses.masks, np.ones(deformation.shape, bool)
    reference, template, mask = masses.reference, masses.template, everywhere if mask is None else mask
    if template_mask is not None and not deformation.folded.any():
        inverse = deformation.inverse()
        brought, seen = inverse.warp(np.stack([reference, mask]))
        template = np.where(
            ~template_mask & (seen >= _WHOLLY * inverse.jacobian), mass_factor * brought, template
        )
    carried, seen = deformation.warp(np.stack([template, everywhere]))
    reference = np.where(~mask & (seen >= _WHOLLY * deformation.jacobian), carried / mass_factor, reference)
    return Masses(reference / reference.mean(), template / template.mean())
