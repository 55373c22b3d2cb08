"""The spline solver's tuned constants. Lengths are in the level's pixels; pairs are for 2D and 3D."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SplineSettings:
    # Levels
    coarsest: int = 24  # cells along an axis; on fewer, regions of another stain mislead
    knot_spacing: tuple[float, float] = (
        6.0,
        5.0,
    )  # finer knots gained nothing; coarser ones bias clean images
    coarse_knot_spacing: float = 4.0
    least_smoothing: float = 0.6  # interpolation averages unsmoothed noise, which draws motion to half pixels
    most_smoothing: tuple[float, float] = (3.0, 1.5)
    coarse_smoothing: float = 0.7
    noise_share: float = 0.2  # of the squared gradient, that smoothing may leave to noise

    # The misfit
    window_spacing: tuple[float, float] = (5.0, 4.0)  # one or two hundred pixels for each gain and offset
    tilted_cells: tuple[int, int] = (50_000, 400_000)  # on finer grids, shading has no slope in a window
    ridge: float = 0.25  # of the typical variance; a window with less contrast fades out
    variance_floor: float = 1.5  # of the typical one; no quiet region may outweigh the rest without bound
    outlier: float = 3.0  # standard deviations, at which a pixel's weight has halved (Cauchy)
    landmark_weight: tuple[float, float] = (30.0, 1.0)  # see `landmarks.py`: on coarse levels, and the finest

    # The smoothness. A wavelength, in knots, is that of the finest motion that the images still determine.
    stiffness: float = 3.0  # over the evidence's choice, which takes the gradient of noise for information
    coarse_stiffness: tuple[float, float] = (1.0, 2.0)  # for clear images, and for faint ones
    first_wavelength: float = 6.0
    shortest_wavelength: float = 1.5
    longest_first_wavelength: float = 9.0  # a stiff map leaves motion unmatched, which then looks like noise
    # Pixels, for each that noise adds to the smoothing. In faint images the evidence would fit the noise.
    wavelength_per_smoothing: float = 40.0
    loosening: float = 0.5  # a finer level may hold motion that the last one could not see
    unmatched: float = 1.5  # the sign of unmatched motion that noise alone does not reach
    sliding: float = 0.4  # of the mean energy density; above it, the energy grows as total variation does

    # Folds
    least_volume: float = 0.3  # the penalty acts below it
    fold_stiffness: float = 30.0  # in units of the typical variance, for each pixel
    unfoldings: int = 8  # further rounds, each with a stiffer penalty

    # The descent. Each round holds the weights and the smoothness fixed.
    rounds: int = 2
    most_rounds: int = 8  # while the smoothness still falls by the factor `loosened`
    loosened: float = 1.3
    stiffened: float = 3.0  # a rise by this factor earns the finest level one more
    round_iterations: int = 4
    stationarity: float = 30.0  # times the tolerance: the share of the posterior variance left in a step
    coarse_stationarity: float = 0.1
    longest_step: float = 2.0  # a linearisation holds no further
    direct_flops: float = 3e8

    # Choices between starts, and between kept and free mass
    start_cells: tuple[int, int] = (2500, 20_000)  # rival starts go on up to this many cells
    choice_cells: tuple[int, int] = (12_000, 70_000)
    # The most variance that kept mass may leave, over that of free mass. The second holds if the free map
    # shows the share `seen_compression` of the kept one's compression; real pairs need that much.
    kept_misfit: tuple[float, float] = (1.15, 1.7)
    seen_compression: float = 0.45
    # It may leave more where V raises the correlation this much: free mass then fits little but noise.
    faint_misfit: float = 2.0
    visible_compression: float = 0.14
    # How much lower its correlation may be: as a share of what free mass lacks, and of what it reaches.
    kept_disagreement: float = 0.1
    kept_agreement: float = 0.03
    clear_misfit: float = 0.95  # where one gain fits this much better than many, both allowances double
    offset_misfit: float = 1.04  # the most that an offset may leave, over none, with which V fits more noise
    astray: float = 0.05  # if the start correlates this much better than the coarse fit, that is dropped


DEFAULTS = SplineSettings()
