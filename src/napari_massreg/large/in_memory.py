"""An ordinary result, for images that are solved by blocks and still fit in memory."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..core.channels import prepared_channels
from ..deformation import Deformation
from ..delivery import delivered
from ..result import Record, Result, Status
from ..track.pair import TWO_CONTRASTS
from ..uncertainty import errors_of_channels
from ..update import Solution, Update
from .folder import Outcome
from .overview import Request, leading_channel
from .verdict import block_doubts, chosen_options, status_of


class InMemory:
    """The inputs of ``request`` are NumPy arrays. Bad values raise here, as for small images."""

    def __init__(self, request: Request) -> None:
        (first, second), self._options = request.inputs, request.options
        self._channels = prepared_channels(
            (first.image, second.image),
            first.axis,
            request.options.offset,
            request.options.contrast,
            (first.mask, second.mask),
            request.landmarks,
            request.options.boundary != "open",
        )

    def result(
        self,
        deformation: Deformation,
        overview: Result | None,
        figures: Outcome | None,
        record: Record,
        history: tuple[Record, ...],
    ) -> Result:
        """Without the ``figures`` of its last level, the run is unfinished."""
        guiding, options, status = list(self._channels.masses), self._options, Status.UNFINISHED
        leader = leading_channel(overview) if overview else guiding[0]
        if overview and figures is not None:
            options, status = chosen_options(options, overview.options, figures), status_of(overview, figures)
        solution = Solution(
            deformation,
            record,
            options,
            overview.densities if overview else (np.empty(0), np.empty(0)),
            overview.mass_factor if overview else 1.0,
            keeps_mass=overview is None or overview.keeps_mass,
            channel=guiding.index(leader) if leader in guiding else 0,
            warnings=tuple(each for each in (overview.warnings if overview else ()) if each == TWO_CONTRASTS),
        )
        result = delivered(self._channels, Update(record, status, 1.0, lambda: solution), history)
        find_errors = partial(errors_of_channels, self._channels, deformation, options, result.keeps_mass)
        return replace(
            result, doubts=(*result.doubts, *block_doubts(figures or {})), _find_errors=find_errors
        )
