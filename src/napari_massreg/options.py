"""The options of a registration. Each is defined once; the widget and the command derive from ``SPECS``."""

import math
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import InputError
from .model.elasticity import Material

_STIFFEST = 1e8  # λ/μ; beyond it, single precision loses μ altogether


@dataclass(frozen=True)
class Spec:
    """How an option is checked and shown."""

    label: str
    help: str
    kind: type
    minimum: float = 0
    maximum: float = math.inf
    above_minimum: bool = False  # the minimum itself is refused
    choices: tuple[str, ...] = ()
    optional: bool = False  # None is allowed: automatic, left to the preset, or (prealign) off

    def checked(self, name: str, value: Any) -> Any:
        """The value as a plain Python object, or an `InputError`."""
        if value is None and self.optional:
            return None
        is_bool = isinstance(value, bool | np.bool_)
        if self.kind is bool:
            valid, wanted = is_bool, "True or False"
        elif self.choices:
            valid = isinstance(value, str) and value in self.choices
            wanted = "one of " + ", ".join(map(repr, self.choices))
        else:
            valid = isinstance(value, Integral if self.kind is int else Real) and not is_bool
            valid = valid and self._in_range(value)
            wanted = self._range_in_words()
        if not valid:
            shown = name if self.label.lower() == name.replace("_", " ") else f"{name} ({self.label})"
            raise InputError(f"The option {shown} is {value!r}; it must be {wanted}.")
        return self.kind(value)

    def _in_range(self, value: float) -> bool:
        high_enough = value > self.minimum if self.above_minimum else value >= self.minimum
        return high_enough and value <= self.maximum and value < math.inf

    def _range_in_words(self) -> str:
        number = "a whole number" if self.kind is int else "a finite number"
        lower = f"above {self.minimum:g}" if self.above_minimum else f"of at least {self.minimum:g}"
        return f"{number} {lower}" + (f" and at most {self.maximum:g}" if self.maximum < math.inf else "")


def _option(default: Any, label: str, help: str, kind: type, **limits: Any) -> Any:
    return field(
        default=default, metadata={"spec": Spec(label, help, kind, optional=default is None, **limits)}
    )


# What a preset puts in place of None. An option that stays None is chosen from the images.
PRESETS: dict[str, dict[str, float]] = {
    "exact": {"smoothing": 1.0, "floor": 0.03, "alpha": 0.0, "curvature": 0.0},
    "motion": {"floor": 0.0},
}


class _FromPreset(float):
    """A value that nobody chose, so a copy of the options with another preset drops it."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of a registration; `register` takes each of them as a keyword too.

    ``smoothing``, ``floor``, ``alpha`` and ``curvature`` follow the preset unless they are given.
    """

    mu: float = _option(
        1.0, "μ", "Shear modulus. Only the ratio λ/μ changes an exact solution.", float, above_minimum=True
    )
    lam: float = _option(
        0.0, "λ", "First Lamé parameter. Raising it makes the tissue resist a change of volume.", float
    )
    preset: str = _option(
        "exact",
        "Goal",
        "exact: match the images exactly, noise included. motion: measure the true motion, "
        "and leave noise unmatched.",
        str,
        choices=tuple(PRESETS),
    )
    smoothing: float | None = _option(
        None,
        "Smoothing",
        "Gaussian σ, in pixels, applied before solving. Raising it ignores finer detail and noise.",
        float,
        maximum=100,
    )
    floor: float | None = _option(
        None,
        "Floor",
        "Density given to black pixels, as a fraction of the peak. Raising it makes hard pairs easier; "
        "0 takes the images as densities as they are.",
        float,
        maximum=0.99,
    )
    tolerance: float = _option(
        1e-3,
        "Tolerance",
        "Largest mismatch of density allowed in any pixel. Lowering it costs a few iterations.",
        float,
        maximum=1,
        above_minimum=True,
    )
    levels: int | None = _option(
        None,
        "Levels",
        "Depth of the image pyramid. More levels catch larger motion.",
        int,
        minimum=1,
        maximum=32,
    )
    max_iterations: int | None = _option(
        None, "Max iterations", "Iterations allowed on each level.", int, minimum=1, maximum=100_000
    )
    alpha: float | None = _option(
        None,
        "α",
        "0 enforces the match exactly. Raising it trades the match for a smoother deformation.",
        float,
    )
    curvature: float | None = _option(
        None,
        "Curvature",
        "Length, in the spacing's units, below which bending is resisted. Raising it smooths the motion.",
        float,
    )
    prealign: str | None = _option(
        None,
        "Prealign",
        "Find a global motion first, which then costs no elastic energy.",
        str,
        choices=("translation", "rigid", "affine"),
    )
    boundary: str = _option(
        "fixed",
        "Boundary",
        "fixed: the image's border stays in place. sliding: tissue may move along it.",
        str,
        choices=("fixed", "sliding"),
    )
    prevent_folds: bool = _option(
        True, "Prevent folds", "Turn this off to let cells fold, so that foldings can be studied.", bool
    )

    def __post_init__(self) -> None:
        for name, spec in SPECS.items():
            given = getattr(self, name)
            object.__setattr__(
                self, name, None if isinstance(given, _FromPreset) else spec.checked(name, given)
            )
        for name, value in PRESETS[self.preset].items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, _FromPreset(value))
        if self.lam > _STIFFEST * self.mu:
            raise InputError(
                f"λ/μ is {self.lam / self.mu:.3g}, and the limit is {_STIFFEST:g}. "
                "Lower lam (λ), or raise mu (μ)."
            )


def material_of(options: Options) -> Material:
    return Material(options.lam / options.mu, options.curvature or 0.0)


SPECS: dict[str, Spec] = {option.name: option.metadata["spec"] for option in fields(Options)}
