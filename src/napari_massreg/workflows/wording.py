"""How the viewer and the command word a result's figures."""

from collections import Counter
from collections.abc import Iterable
from statistics import median

from ..options import Options
from ..series import FrameReport
from .verdict import Verdict


def mismatch_words(before: float, after: float) -> str:
    """Such as "48% → 11%"."""
    return f"{percent(before)} → {percent(after)}"


def series_mismatch_words(frames: Iterable[FrameReport]) -> str | None:
    """The median and the worst of the frames that were solved and converged, if there are any."""
    solved = [frame for frame in frames if frame.converged and frame.iterations]
    pairs = [(f.mismatch_before, f.mismatch_after) for f in solved if f.mismatch_after is not None]
    if not pairs:
        return None
    before, after = ([figure or 0.0 for figure in figures] for figures in zip(*pairs, strict=True))
    return f"{mismatch_words(median(before), median(after))} in the median, at worst {percent(max(after))}"


def tally_words(verdicts: Iterable[Verdict]) -> str:
    """Such as "1 failed, 2 doubtful, 17 fine"."""
    counts = Counter(verdicts)
    return ", ".join(f"{counts[verdict]:,} {verdict}" for verdict in reversed(Verdict) if counts[verdict])


def residual_words(residual: float, options: Options) -> str:
    """The solver's own figure, with what it is of: it is not the difference that the user sees."""
    densities = "smoothed densities" if options.smoothing else "densities"
    return f"residual {residual:.2g} in the worst pixel of the solver's {densities}"


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.0995 or share == 0 else f"{share:.1%}" if share >= 5e-4 else "<0.1%"


def too_large_words(error: Exception) -> str:
    """Why an exact match was refused, without the remedy in Python."""
    return str(error).partition(" Use binning")[0]
