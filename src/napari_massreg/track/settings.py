"""The tuned constants. Lengths are in the level's pixels, and pairs are for 2D and 3D."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrackSettings:
    # The levels
    coarsest: int = 24  # cells along an axis; on fewer, regions of another stain mislead
    narrowest_mask: int = 9  # likewise, for a cube with as many cells as the smaller mask
    knot_spacing: tuple[float, float] = (6.0, 5.0)  # finer knots gain nothing; coarser ones bias clean images
    coarse_knot_spacing: float = 4.0
    least_smoothing: float = 0.6  # interpolation averages unsmoothed noise, which draws motion to half pixels
    most_smoothing: tuple[float, float] = (3.0, 1.5)
    coarse_smoothing: float = 0.7
    noise_share: float = 0.2  # of the squared gradient, that smoothing may leave to noise

    # The data terms
    local_spacing: tuple[float, float] = (5.0, 4.0)  # one or two hundred pixels for each gain and variance
    signed_spacing: tuple[float, float] = (2.0, 2.0)  # the same, for a gain of either sign
    shading_spacing: tuple[float, float] = (20.0, 8.0)  # the same, for the gain under mutual information
    # The weights of edges, mutual information and signed gain. The two local terms fit some noise away, and
    # are biased where edges blur into each other, which a volume's many pixels do not average out.
    far_trust: tuple[float, ...] = (0.5, 1.0)
    near_trust: tuple[tuple[float, ...], tuple[float, ...]] = ((0.25, 1.0, 0.8), (0.1, 1.8, 0.15))
    negative_trust: tuple[float, ...] = (0.3, 0.0, 1.0)  # a gain fits a negative with less noise than a table
    tilted_cells: tuple[int, int] = (50_000, 400_000)  # on finer grids, shading has no slope over so few
    ridge: float = 0.25  # of the typical variance; a region with less contrast fades out
    variance_floor: float = 1.5  # of the typical variance; or a quiet region would outweigh the rest
    outlier: float = 3.0  # standard deviations, at which a pixel's weight has halved
    coarse_landmark_weight: float = 30.0  # times the images' stiffness at an average knot

    # The regulariser. A wavelength, in knots, is that of the finest motion that the images still determine.
    stiffness: float = 3.0  # over the evidence's choice, which takes the gradient of noise for information
    faint_stiffness: float = 2.0  # the same on the coarse levels of a faint image; a clear one needs none
    first_wavelength: float = 6.0
    rematched_wavelength: float = 2.2  # likewise; a stiffer map would let go of a faint cell again
    shortest_wavelength: float = 1.5
    longest_first_wavelength: float = 9.0  # a stiff map leaves motion unmatched, which then looks like noise
    wavelength_per_smoothing: float = 40.0  # pixels, for each that noise adds to the smoothing
    loosening: float = 0.5  # of the last level's β, which could not see the finest motion
    unmatched: float = 1.5  # the sign of unmatched motion that noise alone does not reach
    sliding: float = 0.4  # of the mean energy density; above it, the energy grows as total variation does

    # Folds
    least_jacobian: float = 0.3  # the penalty acts below it
    fold_stiffness: float = 30.0  # in units of the typical variance, for each pixel

    # The descent. Each round holds all weights fixed.
    most_rounds: int = 8  # while the regulariser's weight still falls by the factor `loosened`
    loosened: float = 1.3
    round_iterations: int = 4
    stationarity: float = 30.0  # times the tolerance: the share of the posterior variance left in a step
    coarse_stationarity: float = 0.1

    # The choice of a start and a model
    start_cells: tuple[int, int] = (2500, 20_000)  # all starts are fitted on grids of up to this many cells
    model_cells: tuple[int, int] = (12_000, 70_000)  # and both models on these
    restart_gain: float = 0.05  # if the start correlates this much better, the coarse fit is dropped
    # The most variance that kept mass may leave, over that of free mass. The second holds if the free map
    # has the share `shared_compression` of the kept one's compression.
    kept_misfit: float = 1.15
    shared_misfit: float = 1.7
    shared_compression: float = 0.45
    shared_disagreement: float = 1.1  # it also needs 1 − correlation to be at most this many times as large
    suppressed_compression: float = 1.6  # if the free map has this many times as much, mass is not kept
    # It may leave more where V raises the correlation this much: free mass then fits little but noise.
    faint_misfit: float = 2.0
    visible_compression: float = 0.14
    kept_agreement: float = 0.97  # the least correlation of kept mass, over that of free mass
    offset_misfit: float = 1.04  # the most that an offset may leave, over none, with which V fits more noise

    # The choice between brightness and structure
    one_contrast: float = 0.8  # if brightness correlates so well and is not inverted, no edges are searched
    aligned: float = 0.6  # if it correlates so well, its turn is right, and its map nearly so
    edge_gain: float = 0.1  # if a start aligns the edges this much better, brightness was misled
    clear_edges: float = 0.4  # a start that aligns them less may be chance
    inverted: float = 0.05  # of the aligned edges; one contrast has up to 0.03 that run opposite ways
    inverted_at_start: float = 0.15  # at a start, if brightness aligns the images; they are apart there
    reversed: float = 0.01  # of them, at values where the contrast is reversed; one contrast has none
    negative: float = 0.9  # if so many are, one image is the other's negative
    imitated: float = 0.5  # pixels; a deformation that only imitates a change of contrast is less on average

    # Whether two contrasts show a deformation. Odds are C/(1 + edge_bias − C), for the edges' correlation C.
    rigid_cells: int = 300_000  # it is judged on the finest grid with at most this many
    edge_bias: float = 0.15  # edges that blur into each other lie a little apart in two contrasts
    clear_odds: float = 0.65  # with less, noise hides more than the contrast does, and the evidence decides
    chance_edges: float = 12.0  # over 1 + odds: so many of the pieces across the image may meet by chance
    rigid_odds: float = 1.035  # the gain that a shift must bring over no motion, and the least for a turn


DEFAULTS = TrackSettings()
