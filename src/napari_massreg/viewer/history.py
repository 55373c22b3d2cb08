"""The finished runs of a panel, each with all that is needed to show it again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from uuid import UUID

import numpy as np

from ..options import given_values
from ..result import Record
from .invocation import Invocation
from .tasks.messages import DrawGrid, RunRequest, RunSummary
from .views.outputs import LayerSpec
from .views.places import counted
from .words import DEFAULTS, GOALS, setting_words

MOST_RUNS = 30
MOST_BYTES = 2**31


@dataclass(eq=False)
class Run:
    """A run that has been started. It has a ``summary`` once it has a result."""

    request: RunRequest
    selection: dict[str, Any]  # of the input form, with weak references to the layers
    layers: list[LayerSpec | DrawGrid] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    summary: RunSummary | None = None
    number: int = 0
    invocation: Invocation | None = None  # the command for its saved inputs

    def layers_for(self, group: UUID) -> Iterator[LayerSpec | DrawGrid]:
        """Its layers, to take over those of a group."""
        registrations = dict.fromkeys(message.registration for message in self.layers)
        renewed = {registration: registration.in_group(group) for registration in registrations}
        return (replace(message, registration=renewed[message.registration]) for message in self.layers)


class History:
    """The newest runs, as far as `MOST_RUNS` and `MOST_BYTES` allow. The last two stay in any case."""

    def __init__(self) -> None:
        self.runs: list[Run] = []
        self._count = 0

    def add(self, run: Run, keep: Run | None = None) -> list[Run]:
        """Return the runs that had to go. ``keep`` is not among them."""
        self._count += 1
        run.number = self._count
        # A run that starts a folder afresh takes the frames of the earlier ones away.
        emptied = run.request.folder if run.request.overwrite else None
        dropped = [old for old in self.runs if emptied is not None and old.request.folder == emptied]
        self.runs = [*(old for old in self.runs if old not in dropped), run]
        for old in [each for each in self.runs[:-2] if each is not keep]:
            if len(self.runs) > MOST_RUNS or _bytes_held(self.runs) > MOST_BYTES:
                self.runs.remove(old)
                dropped.append(old)
        return dropped


def _bytes_held(runs: Sequence[Run]) -> int:
    """With the inputs' own arrays, which a run keeps alive after their layers are deleted."""
    choices = [run.request.choice for run in runs]
    layers = [
        one for choice in choices for one in (*choice.layers_of("reference"), *choice.layers_of("template"))
    ]
    inputs = {id(layer.data): layer.data.nbytes for layer in layers if isinstance(layer.data, np.ndarray)}
    return sum(inputs.values()) + sum(run.summary.bytes_held for run in runs if run.summary)


def names_of(runs: Sequence[Run]) -> list[str]:
    """Each run is named by what it does not share with all the others, such as "λ = 5"."""
    facts = list(map(_facts, (run.request for run in runs)))
    keys = dict.fromkeys(key for each in facts for key in each)
    differing = [key for key in keys if len({each.get(key) for each in facts}) > 1]
    names = [", ".join(each[key] for key in differing if key in each) for each in facts]
    if differing:
        return [name or "usual options" for name in names]
    return [each.get("lam", each["preset"]) for each in facts]


def _facts(request: RunRequest) -> dict[str, str]:
    choice = request.choice
    facts = {
        "images": request.name,
        "preset": "correct EPI" if request.is_epi else GOALS[request.options.preset],
    }
    if request.is_epi:
        return facts | ({"direction": f"encoding {request.direction}"} if request.direction else {})
    for name, value in given_values(request.options).items():
        if (name in ("mu", "lam") and not request.is_movie) or (name != "preset" and value != DEFAULTS[name]):
            facts[name] = setting_words(name, value)
    others = {
        "channel": choice.template_channel is not None and f"channel {choice.template_channel}",
        "frame": request.is_series
        and ("to the mean" if choice.to_mean else f"to frame {choice.reference_time}"),
        "slices": choice.slices and f"slice {', '.join(map(str, choice.slices.values()))}",
        "mask": choice.mask and f"mask {choice.mask.name}",
        "template mask": choice.template_mask and f"template mask {choice.template_mask.name}",
        "landmarks": choice.landmarks and counted(len(choice.landmarks[0].points), "landmark"),
        "pixel on pixel": choice.pixel_on_pixel and "pixel on pixel",
    }
    return facts | {key: str(words) for key, words in others.items() if words}
