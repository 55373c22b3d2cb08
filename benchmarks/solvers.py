"""Time whole registrations through the paper's linear solvers, beside the default, and print Markdown tables.

The pairs come from the folder that MASSREG_TEST_DATA names.
"""

import argparse
import time
from dataclasses import dataclass

import data

from napari_massreg import iterate
from napari_massreg.core.boundary import SLIDING
from napari_massreg.core.grid import Grid
from napari_massreg.exact.linear.paper.multigrid import Multigrid

SMALL_PAIRS = ("EPI", "rat lung")
ALPHAS = (1.0, 1e-2, 1e-4)

MULTIGRID_GRIDS = [
    *(Grid((n, n), (1.0, 1.0)) for n in (32, 64, 128, 256, 512, 33, 129, 513)),
    *(Grid((n, n), (2.0, 1.0)) for n in (32, 128, 512)),
    Grid((233, 197), (1.0, 1.0), SLIDING),
    Grid((17, 33, 31), (2.0, 1.0, 1.0)),
]


@dataclass(frozen=True)
class Measurement:
    seconds: float
    energy: float
    iterations: str  # on the finest level: linear ones, then the SQP's


def measure(pair, alpha, linear_solver):
    start = time.process_time()
    steps = list(iterate(*pair, alpha=alpha, linear_solver=linear_solver))
    result = steps[-1].result
    seconds = time.process_time() - start
    finest = [step.linear_iterations for step in steps if step.level == 0]
    remark = "" if result.converged else ", not converged"
    return Measurement(seconds, result.energy, f"{sum(finest)} in {len(finest)}{remark}")


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*titles):
    print()
    print_row(*titles)
    print("|---" * len(titles) + "|")


def compare(pairs, alphas, solvers):
    columns = [f"{name}: {what}" for name in solvers for what in ("time ratio", "iterations", "energy")]
    print_header("Pair", "α", "Default: time", "Default: iterations", *columns)
    for name, pair in pairs.items():
        for alpha in alphas:
            # The best of three leaves compilation out; the others compile nothing of their own.
            default = min((measure(pair, alpha, "fast") for _ in range(3)), key=lambda m: m.seconds)
            cells = [f"{default.seconds:.2f} s", default.iterations]
            for linear_solver in solvers.values():
                other = measure(pair, alpha, linear_solver)
                ratio, excess = other.seconds / default.seconds, other.energy / default.energy - 1
                cells += [f"{ratio:.1f} ×", other.iterations, f"{excess:+.2%}"]
            print_row("{}, {}×{}".format(name, *pair[0].shape), f"{alpha:g}", *cells)


def multigrid_factors():
    print_header("Cells", "Spacing", "Walls", "λ/μ = 0", "1", "1e4")
    for grid in MULTIGRID_GRIDS:
        print_row(
            "×".join(map(str, grid.shape)),
            ":".join(f"{h:g}" for h in grid.spacing),
            grid.boundary.name,
            *(f"{Multigrid(grid, lam).convergence_factor():.2f}" for lam in (0, 1, 1e4)),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="all ordinary pairs and three α; takes minutes")
    parser.add_argument(
        "--multigrid", action="store_true", help="only print the multigrid's convergence factors"
    )
    arguments = parser.parse_args()
    if arguments.multigrid:
        multigrid_factors()
        return
    pairs = {name: data.pair(name) for name in (data.ORDINARY if arguments.full else SMALL_PAIRS)}
    print("Iterations are the finest level's: linear ones in SQP steps.")
    print("Times and energies are relative to the default's.")
    compare(pairs, [0.0], {"Paper": "paper"})
    compare(pairs, ALPHAS if arguments.full else [1e-2], {"Paper": "paper", "pyamg": "amg"})


if __name__ == "__main__":
    main()
