"""A run of the spline solver before the SQP, for what the SQP cannot find by itself.

The SQP matches every pixel, so under a mask it needs something to match. Each image is continued by what the
pilot's map brings from the other, and the unseen pixels then neither pull nor hold. The pilot also chooses
the α, curvature and smoothing that a preset leaves open.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..core.pair import Masses
from ..deformation import Deformation
from ..options import Options
from ..result import Status
from ..track.pair import TrackRun
from ..update import Update, as_part

_SHARE_OF_WORK = 0.3
_WHOLLY = 0.99


def after_pilot(
    masses: Masses,
    spacing: tuple[float, ...],
    options: Options,
    run: Callable[[Masses, Options], Iterable[Update]],
) -> Iterable[Update]:
    """The updates of a pilot, if one is needed, and of ``run``, which gets no mask and no open option."""
    has_masks = any(mask is not None for mask in masses.masks)
    left_open = [name for name in ("alpha", "curvature", "smoothing") if getattr(options, name) is None]
    if not has_masks and not left_open:
        return run(masses, options)
    smooth = Options(
        preset="motion", mu=options.mu, lam=options.lam, boundary=options.boundary, prealign=options.prealign
    )
    if left_open:  # the choice depends on the values that are given
        given = {name: getattr(options, name) for name in ("curvature", "smoothing", "floor")}
        smooth = replace(smooth, alpha=options.alpha or None, **given)
    pilot = TrackRun([masses], spacing, smooth)  # raises at the call

    def updates() -> Iterator[Update]:
        for update in pilot:
            yield replace(as_part(update, 0, _SHARE_OF_WORK), status=Status.UNFINISHED)
        found = update.solution()
        chosen = replace(options, **{name: getattr(found.options, name) for name in left_open})
        whole = _filled(masses, found.deformation, found.mass_factor) if has_masks else masses
        for update in run(whole, chosen):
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
