"""Global starts for an open border: the affine motions under which the images' structure agrees best."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from .correlation import MaskedCorrelation
from .grid import Grid
from .pair import Masses
from .pyramid import average_image
from .structure import structure

SEARCHED_CELLS = (5000, 40_000)  # of the grid that is searched, in 2D and 3D
_SMALL_MASK, _MOST_REFINEMENT = 0.2, (10, 4)  # of the image; a smaller mask gets a grid of more cells
TURNS = 48  # half a step moves the structure halfway out by about a cell
_LIKELY_TURNS = 5
_LEAST_OVERLAP = 0.2  # of what both masks allow; a smaller part matches by chance too often
_CELLS_PER_SAMPLE = 14.0  # of the structure; neighbouring cells are not independent
_MOST_EXPLAINED = 0.99  # of the variance
_PADDING = 1.8  # so that no shift with that much overlap wraps round
_CLEARLY_BETTER = 1.2  # a turn must score this much more than none, or symmetric objects would spin
_SURE = 0.6  # a score that leaves no need for a rival
_NEAR = 3  # cells; the descent covers that much by itself
_STRAIN_STEP, _STRAIN_STEPS = 0.06, 4  # half a step moves the border by about a cell
_STRAIN_GAIN = 1.04  # less is chance
_UNSTRAINED = 0.8  # a score that shows the shift to match everywhere


@dataclass(frozen=True)
class Start:
    """``motion`` is homogeneous, and acts on positions from the box's centre in the grid's spacing."""

    motion: np.ndarray
    score: float  # the structure's correlation, times the root of the share that overlaps
    degrees: float
    strain: np.ndarray  # an even ∇u, which acts before ``motion``
    evidence: float = 0.0  # the log odds against chance, for a search that reaches as far as this start


class Search:
    """Masked normalised cross-correlation, on a coarse grid.

    Of several channels, each counts by the square of its own best score, so that one of noise adds little.
    """

    def __init__(self, masses: Masses | Sequence[Masses], full: Grid) -> None:
        grid, channels = full, [masses] if isinstance(masses, Masses) else masses
        least, most = channels[0].masked_shares
        self._reachable = (least / most) ** 0.5  # the share that overlaps at best
        cells = SEARCHED_CELLS[grid.ndim - 2] * np.clip(
            _SMALL_MASK / least, 1, _MOST_REFINEMENT[grid.ndim - 2]
        )
        while grid.cell_count > cells and (coarser := grid.coarsened(8)).shape != grid.shape:
            grid = coarser
        self.grid, found = grid, []
        references, templates = [each.reference for each in channels], [each.template for each in channels]
        for images, mask in zip((references, templates), channels[0].masks, strict=True):
            seen = np.ones(grid.shape) if mask is None else average_image(mask, full, grid)
            structures = [structure(average_image(image, full, grid), seen) for image in images]
            found.append(np.array([*structures, seen], np.float32))
        self._reference, template = found
        size = [fft.next_fast_len(int(_PADDING * n), True) for n in grid.shape]
        self._correlations = [MaskedCorrelation(each, template[-1], size) for each in template[:-1]]
        self._wholes = [
            float(np.square(first).sum() * np.square(second).sum()) + 1e-12
            for first, second in zip(template[:-1], self._reference[:-1], strict=True)
        ]
        self._samples = least * grid.cell_count / _CELLS_PER_SAMPLE
        offsets = np.meshgrid(*[fft.fftfreq(n, 1 / n) for n in size], indexing="ij", sparse=True)
        self._rivals = (grid.ndim / 2 * np.log1p(np.pi * sum(each**2 for each in offsets))).astype(np.float32)
        self._no_strain = np.zeros((self.grid.ndim,) * 2)

    def _moved(self, degrees: float, strain: np.ndarray, which: slice = slice(None)) -> np.ndarray:
        """The reference's channels and its mask, strained and then turned."""
        spacing, centre = np.array(self.grid.spacing), (np.array(self.grid.shape) - 1) / 2
        turn = _turn(self.grid.ndim, degrees)[:-1, :-1]
        back = np.linalg.inv(turn + turn @ strain) * spacing / spacing[:, None]
        return np.array(
            [
                ndimage.affine_transform(each, back, centre - back @ centre, order=1, mode="grid-constant")
                for each in self._reference[which]
            ]
        )

    def _best(
        self, moved: np.ndarray, degrees: float, strain: np.ndarray, prefers_near: bool = True
    ) -> Start:
        """The shift that is least likely to be chance, for the ``moved`` reference.

        The further a shift is, the more rivals lie as near, of which one may score as well by chance.
        """
        by_channel = [self._scores(channel, moved) for channel in range(len(moved) - 1)]
        weights = [max(float(each.max()), 0.0) ** 2 + 1e-12 for each in by_channel]
        scores = np.average(by_channel, axis=0, weights=weights) if len(weights) > 1 else by_channel[0]
        explained = np.square(scores.clip(0)) / self._reachable
        evidence = -self._samples / 2 * np.log1p(-explained / max(1, explained.max() / _MOST_EXPLAINED))
        evidence -= self._rivals + (np.log(TURNS) if degrees else 0.0)
        ranks = evidence if prefers_near else scores
        motion, peak = _turn(self.grid.ndim, degrees), ranks.argmax()
        motion[:-1, -1] = np.multiply(self._correlations[0].best_shift(ranks), self.grid.spacing)
        return Start(motion, float(scores.flat[peak]), degrees, strain, float(evidence.flat[peak]))

    def _scores(self, channel: int, moved: np.ndarray) -> np.ndarray:
        product, first, second = self._correlations[channel].sums(moved[channel], moved[-1])
        share = np.sqrt(np.maximum(first * second, 1e-12) / self._wholes[channel])
        return np.where(
            share > _LEAST_OVERLAP * self._reachable, product / np.sqrt(share * self._wholes[channel]), -1
        )

    def best_shift(self) -> Start:
        return self._best(self._reference, 0.0, self._no_strain)

    def highest_shift(self) -> Start:
        """The shift that scores highest, even if it is far and chance could explain that."""
        return self._best(self._reference, 0.0, self._no_strain, prefers_near=False)

    def best_turn(self) -> Start:
        """The best of all turns and shifts. It serves 2D only.

        The turns are first ranked by their plain correlation, which takes a quarter of the transforms.
        """
        turns, peaks = np.linspace(-180, 180, TURNS, endpoint=False), np.zeros((2, TURNS // 2))
        for number, degrees in enumerate(turns[: TURNS // 2]):
            moved = self._moved(degrees, self._no_strain, slice(-1))
            for image, correlation, whole in zip(moved, self._correlations, self._wholes, strict=True):
                peaks[:, number] += correlation.largest_products(image).clip(0) ** 2 / whole
        likely = turns[np.argsort(-peaks.ravel())[:_LIKELY_TURNS]].tolist()
        starts = [self._best(self._moved(each, self._no_strain), each, self._no_strain) for each in likely]
        return max(starts, key=lambda start: start.evidence)

    def best_strain(self, start: Start) -> Start:
        """Climb from ``start``. Under a stretch, a shift matches one part only, and often a wrong one."""
        units = np.eye(self.grid.ndim**2).reshape(-1, self.grid.ndim, self.grid.ndim)
        steps = [sign * _STRAIN_STEP * unit for unit in units for sign in (1, -1)]
        for _ in range(_STRAIN_STEPS):
            if start.score > _UNSTRAINED:
                break
            strains = [start.strain + step for step in steps]
            trials = [self._best(self._moved(start.degrees, each), start.degrees, each) for each in strains]
            best = max(trials, key=lambda trial: trial.score)
            if best.score <= max(_STRAIN_GAIN * start.score, 0):
                break
            steps = [step for step, trial in zip(steps, trials, strict=True) if trial.score > start.score]
            start = best
        return start

    def starts(self, turns: bool) -> list[Start]:
        """The starts that are worth trying, the least motion first."""
        shifted = self.best_shift()
        strained = self.best_strain(shifted)
        found = [strained]
        if strained.score < _SURE and abs(strained.motion[:-1, -1] / self.grid.spacing).max() > _NEAR:
            found.insert(0, Start(np.eye(self.grid.ndim + 1), 0.0, 0.0, self._no_strain))
        if turns and self.grid.ndim == 2 and strained.score * _CLEARLY_BETTER < 1:
            turned = self.best_turn()
            if turned.score > _CLEARLY_BETTER * shifted.score:
                turned = self.best_strain(turned)
            if turned.score > _CLEARLY_BETTER * strained.score and turned.evidence > strained.evidence:
                found = [turned] if turned.score > _SURE > 2 * shifted.score else [*found, turned]
        return found


def _turn(ndim: int, degrees: float) -> np.ndarray:
    """Homogeneous, in the plane of the first two axes."""
    motion, angle = np.eye(ndim + 1), np.radians(degrees)
    motion[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return motion
