"""How often wrong and right results are doubted, and how good the error bars are: `make doubts`.

The thresholds were chosen on the cases of ``--tuning``; docs/doubts.md names the other cases that had a say.
"""

import argparse
import time
from collections import Counter
from itertools import product

import cases
import data
import numpy as np
from accuracy import table
from doubt_cases import KINDS
from scipy import ndimage, stats

from napari_massreg import register
from napari_massreg.uncertainty import motion_errors

GROUPS = ("under 20%", "20 to 60%", "over 60%", "no true motion")
OF_THE_INPUT = {"landmarks"}  # it names a pair that is wrong indeed, and says nothing against the map
NORMAL_90 = 1.645  # standard deviations


def outcomes(kind, tuning, max_iterations):
    """For each run: its kind, its group, its doubts, and whether a series would fail it."""
    for trial in KINDS[kind](tuning):
        for options in trial.runs:
            limit = max_iterations if options["preset"] == "exact" else None
            result = register(*trial.case.pair, **options, **trial.inputs, max_iterations=limit)
            share = trial.share(result.deformation.displacement)
            group = GROUPS[3] if np.isinf(share) else GROUPS[np.digitize(share, [0.2, 0.6])]
            kinds = [doubt.kind for doubt in result.doubts if doubt.kind not in OF_THE_INPUT]
            print(
                kind, trial.case.name, trial.case.kind, *options.values(), group, kinds, sep=" | ", flush=True
            )
            yield kind, group, kinds, "unrelated" in kinds


def rates(kinds, tuning, max_iterations):
    found = [each for kind in kinds for each in outcomes(kind, tuning, max_iterations)]

    def row(name, runs):
        groups = ([bool(doubted) for _, its, doubted, _ in runs if its == group] for group in GROUPS)
        failed = sum(fails for _, group, _, fails in runs if group != GROUPS[3])
        return name, *(f"{sum(each)} of {len(each)}" if each else "" for each in groups), str(failed)

    rows = [row(kind.replace("_", " "), [each for each in found if each[0] == kind]) for kind in kinds]
    table(["Error left", *GROUPS, "Failed, though it moved"], [*rows, row("all", found)])
    right = Counter(" and ".join(each[2]) for each in found if each[1] == GROUPS[0] and each[2])
    print("The doubts about right motions:", ", ".join(f"{count} {name}" for name, count in right.items()))


def _with_uncertainty(pair):
    """The displacement, its uncertainty, and the processor time of that over the run's."""
    start = time.process_time()
    result = register(*pair, preset="track")
    solved = time.process_time()
    # The result may hold its errors already, if a doubt has asked for them.
    errors = motion_errors(*pair[:2], result.deformation, result.options, keeps_mass=result.keeps_mass)
    return result.deformation, errors.deviation(), (time.process_time() - solved) / (solved - start)


def coverage(tuning):
    def rows():
        for counts in (40, 400):
            found = []
            for (name, (image, seed)), kind in product(
                cases.scene_seeds(tuning).items(), data.scenes().KINDS
            ):
                *pair, truth, scored = data.scenes().scene(image, kind, seed, counts)
                deformation, deviation, cost = _with_uncertainty(pair)
                inside = abs(deformation.displacement - truth) < NORMAL_90 * deviation
                found.append((100 * inside[:, scored].mean(), cost, f"{name}, {kind}"))
            shares, costs, _ = zip(*found, strict=True)
            least = f"{min(shares):.0f} ({min(found)[2]})"
            yield str(counts), np.median(shares), least, max(shares), np.median(costs), max(costs)

    table(["Counts", "Covered, %: median", "Least", "Most", "Time over the run's: median", "Most"], rows())


def ranks(_):
    def rows():
        for name in ("hands", "kidney", "lung", "liver"):
            case, found = cases.real(name), data.arrays(name)
            deformation, deviation, cost = _with_uncertainty(case.pair)
            points = found["reference_points"]
            missed = (deformation.to_template(points) - found["template_points"]).T
            bars = np.array(
                [ndimage.map_coordinates(each, points.T, order=1, mode="nearest") for each in deviation]
            )
            lengths = (np.linalg.norm(each.T * case.spacing, axis=1) for each in (missed, bars))
            covered = 100 * np.mean(abs(missed) < NORMAL_90 * bars)
            yield name, str(len(points)), stats.spearmanr(*lengths)[0], covered, cost

    table(["Pair", "Landmarks", "Rank correlation", "Covered, %", "Time over the run's"], rows())


if __name__ == "__main__":
    parts = {"coverage": coverage, "ranks": ranks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join([*KINDS, *parts])}; by default all")
    parser.add_argument("--tuning", action="store_true", help="run the cases that are kept for tuning")
    parser.add_argument("--max-iterations", type=int, help="of an exact match, which is slow on wrong pairs")
    flags = parser.parse_args()
    chosen = flags.parts or [*KINDS, *parts]
    if kinds := [name for name in chosen if name not in parts]:
        rates(kinds, flags.tuning, flags.max_iterations)
    for name in parts.keys() & chosen:
        parts[name](flags.tuning)
