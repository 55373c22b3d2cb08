"""The options of a registration. Each is defined once; the widget and the command derive from ``SPECS``."""

import math
from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import InputError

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
    optional: bool = False  # None is allowed: automatic, left to the preset, or off
    unset: str = "automatic"  # the word for None
    per_axis: bool = False  # one value for all axes, or a tuple with one for each

    def checked(self, name: str, value: Any) -> Any:
        """The value as a plain Python object, or an `InputError`."""
        if value is None and self.optional:
            return None
        if self.per_axis and isinstance(value, list | tuple | np.ndarray) and np.ndim(value):
            single = replace(self, per_axis=False, optional=False)
            values = tuple(single.checked(name, each) for each in value)
            return values[0] if len(values) == 1 else values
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
        return high_enough and value <= self.maximum and abs(value) < math.inf

    def _range_in_words(self) -> str:
        number = "a whole number" if self.kind is int else "a finite number"
        if self.minimum == -math.inf:
            return number
        lower = f"above {self.minimum:g}" if self.above_minimum else f"of at least {self.minimum:g}"
        return f"{number} {lower}" + (f" and at most {self.maximum:g}" if self.maximum < math.inf else "")


def _option(default: Any, label: str, help: str, kind: type, **limits: Any) -> Any:
    return field(
        default=default, metadata={"spec": Spec(label, help, kind, optional=default is None, **limits)}
    )


# What a preset puts in place of None. An option that stays None is chosen from the images.
PRESETS: dict[str, dict[str, Any]] = {
    "exact": {
        "boundary": "fixed",
        "sources": "none",
        "match": "brightness",
        "smoothing": 1.0,
        "floor": 0.03,
        "alpha": 0.0,
        "curvature": 0.0,
    },
    "track": {"boundary": "open", "sources": "auto", "match": "auto", "floor": 0.0},
    "motion": {"boundary": "fixed", "sources": "none", "match": "brightness", "floor": 0.0},
}
PRESETS = {name: row | {"solve": "pairs", "kind": "density"} for name, row in PRESETS.items()}
PRESETS["movie"] = PRESETS["track"] | {"match": "brightness", "solve": "together", "kind": "auto"}
_WHILE_POLISHING = {"smoothing": 0.7, "floor": 0.05}  # an easy problem, whose target is then corrected


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of a registration; `register` takes each of them as a keyword too.

    A preset is only a row of values for the options that default to None. One that you give wins.

    Parameters
    ----------
    mu, lam : float
        The Lamé parameters μ and λ. Only λ/μ changes an exact solution.
    preset : {"exact", "track", "motion", "movie"}
        Match the images exactly; find the true motion; find it where all mass stays in view; or, for a
        series, stabilise a movie.
    binning : int or sequence of int, optional
        Solve on images binned by this factor, or by one for each axis. The outputs have the full size.
    smoothing : float, optional
        Gaussian σ, in pixels, applied before solving.
    floor : float, optional
        The density of black, as a fraction of the peak.
    tolerance : float
        The bound on `Result.residual` of an exact match; otherwise on the error of stationarity.
    levels, max_iterations : int, optional
        The pyramid's depth, and the iterations allowed on each level.
    alpha : float, optional
        0 is the exact constraint. Above 0, the weight of the elastic energy against the squared mismatch.
    curvature : float, optional
        A length, in the units of the spacing, below which bending is resisted.
    prealign : {"translation", "rigid", "affine"}, optional
        A global motion that costs no energy. An open border finds one by itself.
    boundary : {"fixed", "sliding", "open"}, optional
        Whether the border stays in place, lets tissue move along it, or lets tissue enter and leave.
    prevent_folds : bool
        False lets cells fold.
    sources : {"none", "free", "auto"}, optional
        Whether mass may appear and vanish. ``"auto"`` keeps it if the images show that it is kept.
    match : {"brightness", "structure", "auto"}, optional
        What the images have in common. ``"structure"`` serves two modalities or stains, whose edges lie alike
        though their brightness differs. ``"auto"`` takes it if the images show that they need it.
    offset : float, optional
        The value that means no mass: a camera's offset, air in CT, or white in brightfield.
    contrast : {"bright", "dark"}
        With ``"dark"``, mass is optical density.
    polish : bool
        Go on with an exact match until the delivered image itself matches.
    linear_solver : {"fast", "paper", "amg"}
        What solves each step's linear system.
    solve : {"pairs", "together"}, optional
        Whether a series' frames are registered one by one, or all together.
    kind : {"density", "intensity", "auto"}, optional
        How ``warped`` is made. ``"auto"`` takes a density only if the images show that compression brightens.

    Examples
    --------
    >>> from napari_massreg import Options
    >>> Options().floor, Options(preset="motion").floor, Options(preset="motion", floor=0.03).floor
    (0.03, 0.0, 0.03)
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
        "exact: match the images exactly, noise included. track: find the true motion, though tissue leaves "
        "the view or brightness changes. motion: find it where all mass stays in view. "
        "movie: stabilise a series, whose frames are solved together.",
        str,
        choices=tuple(PRESETS),
    )
    binning: int | tuple[int, ...] | None = _option(
        None,
        "Binning",
        "Solve on images that are binned by this factor, or by one for each axis in the order (z) y x. "
        "It is faster and ignores the finest detail. The results have the full size.",
        int,
        minimum=1,
        maximum=4096,
        unset="none",
        per_axis=True,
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
        unset="none",
    )
    boundary: str | None = _option(
        None,
        "Boundary",
        "fixed: the image's border stays in place. sliding: tissue may move along it. "
        "open: tissue may enter and leave the view.",
        str,
        choices=("fixed", "sliding", "open"),
    )
    prevent_folds: bool = _option(
        True, "Prevent folds", "Turn this off to let cells fold, so that foldings can be studied.", bool
    )
    sources: str | None = _option(
        None,
        "Sources",
        "Whether mass may appear and vanish, as in bleaching. none: it is kept. free: it need not be. "
        "auto: it is kept if the images show that it is.",
        str,
        choices=("none", "free", "auto"),
    )
    match: str | None = _option(
        None,
        "Match",
        "What the two images have in common. brightness: what is bright in one is bright in the other. "
        "structure: only their edges, as with two stains or two kinds of scan. "
        "auto: structure if the images need it.",
        str,
        choices=("brightness", "structure", "auto"),
    )
    offset: float | None = _option(
        None,
        "Offset",
        "The value that means no mass: a camera's offset, air in CT, or white in brightfield.",
        float,
        minimum=-math.inf,
    )
    contrast: str = _option(
        "bright",
        "Contrast",
        "bright: mass is brightness. dark: mass is optical density, as in brightfield.",
        str,
        choices=("bright", "dark"),
    )
    polish: bool = _option(
        False, "Polish", "Go on with an exact match until the delivered image matches, noise included.", bool
    )
    linear_solver: str = _option(
        "fast",
        "Linear solver",
        "fast: matrix-free multigrid. paper: the paper's GMRES and multigrid. amg: pyamg, for α above 0.",
        str,
        choices=("fast", "paper", "amg"),
    )
    solve: str | None = _option(
        None,
        "Solve",
        "pairs: register a series' frames one by one. together: let all frames build the reference and "
        "choose the smoothness.",
        str,
        choices=("pairs", "together"),
    )
    kind: str | None = _option(
        None,
        "Kind",
        "density: compressed tissue brightens, so that amounts are kept. intensity: values are kept. "
        "auto: density if the images show that compression brightens.",
        str,
        choices=("density", "intensity", "auto"),
    )
    # What the preset filled in. `dataclasses.replace` hands it on, so a copy can follow another preset.
    _from_preset: InitVar[Mapping[str, Any] | None] = None

    def __post_init__(self, inherited: Mapping[str, Any] | None) -> None:
        for name, spec in SPECS.items():
            value = getattr(self, name)
            is_given = not inherited or name not in inherited or value is not inherited[name]
            object.__setattr__(self, name, spec.checked(name, value) if is_given else None)
        row = PRESETS[self.preset] | (_WHILE_POLISHING if self.polish else {})
        if self.sources == "none" or self.solve == "together":  # both can match nothing else
            row["match"] = "brightness"
        elif self.match == "structure" and row["sources"] == "none":
            row["sources"] = "free"
        filled = {name: _distinct(value) for name, value in row.items() if getattr(self, name) is None}
        vars(self).update(filled, _from_preset=filled)
        self._check_together()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling keeps the values but not their identity.
        vars(self).update(state, _from_preset={name: state[name] for name in state.get("_from_preset", ())})

    def _check_together(self) -> None:
        if self.lam > _STIFFEST * self.mu:
            raise InputError(
                f"λ/μ is {self.lam / self.mu:.3g}, and the limit is {_STIFFEST:g}. "
                "Lower lam (λ), or raise mu (μ)."
            )
        if self.alpha == 0 and given_values(self).get("match", "brightness") != "brightness":
            raise InputError(needs_alpha(f"match={self.match!r}"))
        if self.alpha == 0 and (self.boundary == "open" or self.sources != "none"):
            name = "boundary" if self.boundary == "open" else "sources"
            raise InputError(needs_alpha(f"{name}={getattr(self, name)!r}"))
        if self.match != "brightness" and self.sources == "none":
            raise InputError(
                f"Where all mass is kept (sources='none'), brightness is matched, so match={self.match!r} "
                "cannot be used. Use the preset 'track', or sources='auto'."
            )
        if self.polish and self.alpha != 0:
            raise InputError("polish goes on with an exact match. Use the preset 'exact', with alpha 0.")
        if self.polish and np.max(self.binning or 1) > 1:
            raise InputError(
                "polish matches every pixel of the full images, so it cannot be used with binning."
            )
        if self.contrast == "dark" and self.offset is not None and self.offset <= 0:
            raise InputError(
                f"With contrast='dark' the offset is the value of white, so it cannot be {self.offset:g}."
            )


def _distinct(value: float | str) -> float | str:
    """An equal object that no caller can have written, so that identity tells it from a given value."""
    return value.encode().decode() if isinstance(value, str) else float(repr(value))


def needs_alpha(what: str) -> str:
    return f"An exact match (alpha 0) cannot use {what}. Use the preset 'track', or an alpha above 0."


def given_values(options: Options) -> dict[str, Any]:
    """Every option but those that the preset filled in."""
    return {name: getattr(options, name) for name in SPECS if name not in vars(options)["_from_preset"]}


def binning_factors(options: Options, ndim: int) -> tuple[int, ...]:
    """The factor for each axis."""
    factors = 1 if options.binning is None else options.binning
    if isinstance(factors, tuple) and len(factors) != ndim:
        raise InputError(
            f"binning has {len(factors)} factors, and the images have {ndim} axes. Give one factor for all "
            "axes, or one for each."
        )
    return factors if isinstance(factors, tuple) else (factors,) * ndim


def warp_kind(options: Options, keeps_mass: bool) -> str:
    """How ``warped`` is made, after a fit that did or did not take mass as kept."""
    is_density = keeps_mass if options.kind == "auto" else options.kind == "density"
    return "density" if is_density else "intensity"


def checked_options(options: Options | None, settings: Mapping[str, Any]) -> Options:
    """The options of a call, whose keywords ``settings`` win over its ``options``."""
    if unknown := sorted(set(settings) - set(SPECS)):
        raise InputError(f"There is no option {unknown[0]!r}. The options are {', '.join(SPECS)}.")
    if options is not None and not isinstance(options, Options):
        raise InputError(f"options is a {type(options).__name__}; pass an Options object, or keywords.")
    return Options(**(given_values(options) if options else {}) | dict(settings))


SPECS: dict[str, Spec] = {option.name: option.metadata["spec"] for option in fields(Options)}
