"""The solver's tuned constants, each with its reason. None of them changes what counts as a match."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverSettings:
    # When to stop
    max_iterations: int = 100  # on a level; hard pairs need 15 to 50
    stationarity: float = 0.003  # share of the energy in flux; beyond it, steps gain less than 1% in all
    regularised_stationarity: float = 0.001  # with α the descent is the whole solve, so it goes further
    negligible_energy: float = 1e-14  # for each cell; identical images have only rounding to lose
    most_failures: int = 4  # line searches in a row; each has changed the merit function, in vain

    # Levels
    coarsest_cells: int = 10  # along an axis; fewer show no shape
    coarse_smoothing: float = 0.8  # σ in cells; averaging alone leaves ripples that trap a level
    coarse_tolerance: float = 0.1  # a coarse level only has to find the basin
    coarse_stationarity: float = 0.01
    coarse_iterations: int = 30

    # A restart skips the coarse levels if
    similar_stiffness: float = (
        3.5  # the material changed by less; beyond it, the finest level alone ends higher
    )
    already_matched: float = 0.1  # or the start leaves less than this share of c

    # ε, as a multiple of each cell's own scale; at 1, constraint and elasticity are about equally stiff
    first_epsilon: float = 0.15  # on each level; a hard constraint at once freezes in a higher energy
    restart_epsilon: float = 0.06  # an earlier multiplier is nearly right, so less give is needed
    # Each pair holds above and below `slow_below`, where each shrink shortens the steps.
    lagging_shrink: tuple[float, float] = (2.5, 1.2)  # of ε after a full step that left c behind
    steady_shrink: tuple[float, float] = (1.2, 1.1)  # after any other; with a fixed ε, short steps can cycle
    soft_steps: int = 3  # in which ε stays if c keeps up; they gain the most energy
    slow_below: float = 4e-3
    least_epsilon: float = 5e-4  # below it, solves are poor and the multiplier turns to noise
    epsilon_memory: float = 0.6  # the last step's weight in a geometric mean of each cell's scale
    feasibility_epsilon: float = 1e-8  # only keeps the system regular
    high_pressure: float = (
        12.0  # in units of μ; beyond it, a soft constraint lets a cell blow up like a cavity
    )

    # Inexact solves
    descent_forcing: float = 0.2  # W = A converges linearly at best, so more accuracy is wasted
    descent_accuracy: float = 0.3  # of the energy allowed in flux, or a short solve would look stationary
    feasibility_forcing: float = 0.03  # one linearisation holds no further
    feasibility_aim: float = 0.6  # of the tolerance; the rest is left for the linearisation's error
    least_progress: float = 0.9  # a feasibility step that leaves more of c hands back to the descent

    # Continuation: if a level stays folded, all start again with a constant added to both densities
    tangled_residual: float = (
        12.0  # over the number of steps; once c has been smaller, folds open by themselves
    )
    tangled_folds: tuple[int, float] = (100, 0.01)  # a count plus a share of the cells; more open too slowly
    stage_epsilon: float = (
        0.03  # the least ε at a stage's start; a harder constraint cannot follow the images
    )
    # One for each step on the finest level. Once it has settled, each darkens black by a sixth.
    lifts: tuple[float, ...] = (0.1, 0.1, 0.1, 0.078, 0.06, 0.046, 0.034, 0.024, 0.016, 0.009, 0.004)

    # Relaxation
    relax_from: float = 0.1  # of a step's expected gain; smaller losses are left to the next step
    relaxed_share: tuple[float, float] = (
        0.03,
        0.002,
    )  # of the cells in 2D and 3D; more costs as much as a step
    least_relaxation_gain: float = 0.1  # of the stiffness, for one unknown
    relaxation_sweeps: int = 12  # by then, what is left is too smooth for them

    # Line search
    armijo: float = 1e-4  # η in eq. (15), the usual value
    shortest_step: float = 1e-3  # a shorter one shows a wrong direction
    step_growth: float = 2.0  # of τ from one descent step to the next; a longer trial is seldom taken

    # Fold penalty
    fold_threshold: float = 0.3  # θ; smooth maps stay above it, so they cost nothing
    fold_margin: float = 0.24  # of V; simplices so near stiffen W, or a step would hit the penalty unwarned
    fold_stiffness: float = 16.0  # a stiffer start would cut steps short
    fold_risk: float = 1 / 3  # of θ; a cell with a thinner simplex is stiffened
    fold_narrowing: float = 0.15  # θ falls with this power of the stiffening
    most_fold_boost: float = 1e4  # single precision resolves no stiffer penalty
    fold_volume_range: tuple[float, float] = (0.03, 100.0)  # the penalty scales with 1/V, within reason

    # Linear solver
    direct_flops: float = 5e7  # up to here, a banded factorisation beats the iteration
    descent_iterations: int = 30  # further ones resolve motion for which the linearisation does not hold
    regularised_iterations: int = 100  # with α it does hold, and a short solve would look stationary
    feasibility_iterations: int = 60  # and as many more in each later step; linearising anew often gains more
    most_linear_iterations: int = 300  # where that limit ends; single precision gains little beyond
    most_growth_with_lam: float = 30.0  # of the regularised limit; a step must still end within seconds
    most_bulk_ratio: float = 25.0  # λ/μ in W; a higher one costs iterations, a lower one steps and energy
    distributive_from: float = 4.0  # λ/μ; below it, relaxing curls costs more than it saves
    iterations_per_update: int = 20  # of the coarse operators, which costs as much as five iterations
    additive_levels: int = 2  # a descent step's iterations depend on ε more than on the cycle's quality
    penalty_stiffness: float = 48.0  # of a row in H, where A's largest is about 16; more defeats the smoother
    stiff_rows: tuple[float, float] = (1e5, 3e3)  # of the constraint and the penalties; beyond, deflate
    most_stiff_cells: int = 12_000  # more take several times as long as the rest of a step
    deflated_stiffening: float = 10.0  # of E⁻¹ in those cells, in a feasibility step
    coarsest_flops: float = (
        8e6  # the multigrid factorises this grid; below it, calls cost more than their work
    )
    sweeps_with_curvature: tuple[int, ...] = (
        2,
        2,
        3,
    )  # from the finest grid down; fourth order needs more than 1
    smoothed_from: float = 0.25  # of the largest eigenvalue; the coarse grid takes what lies below
    gain_per_norm: float = 5.0  # the cycle takes the softest modes for about ten times as stiff as they are
    telling_iterations: int = 8  # after these, recent gains predict what is left better than the norm does
    schur_coarsenings: int = 3  # texture acts as a drag only over several cells
    schur_weight: float = (
        5.0  # in the merit function; a multiplier update then leaves a sixth of a smooth error
    )


DEFAULTS = SolverSettings()
