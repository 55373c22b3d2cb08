"""How often wrong and right results are doubted: `make doubts`.

The thresholds were chosen on the cases of ``--tuning``; docs/doubts.md names the other cases that had a say.
"""

import argparse
from collections import defaultdict
from itertools import chain, product

import cases
import numpy as np
from accuracy import table

from napari_massreg import register

PRESETS = ("exact", "motion", "track")
GROUPS = ("under 20%", "20 to 60%", "over 60%", "no true motion")


def group(case, result):
    error = case.error(result.deformation.displacement)
    return GROUPS[3] if np.isinf(error) else GROUPS[np.digitize(error / case.initial_error, [0.2, 0.6])]


def outcomes(tuning):
    real = [] if tuning else map(cases.real, ("speckle", "kidney"))
    found = chain(
        cases.scenes(tuning), cases.volumes(tuning), cases.without_motion(tuning), [cases.real("hands")], real
    )
    for case, preset in product(found, PRESETS):
        result = register(*case.pair, preset=preset)
        kinds = [doubt.kind for doubt in result.doubts]
        print(case.name, case.kind, preset, group(case, result), kinds, sep=" | ", flush=True)
        yield preset, group(case, result), bool(kinds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="run the cases that are kept for tuning")
    doubted = defaultdict(list)
    for preset, name, has_doubt in outcomes(parser.parse_args().tuning):
        doubted[name, preset].append(has_doubt)
        doubted[name, "all"].append(has_doubt)
    columns = (*PRESETS, "all")
    table(
        ["Error left", *columns],
        (
            (name, *(f"{sum(doubted[name, each])} of {len(doubted[name, each])}" for each in columns))
            for name in GROUPS
        ),
    )
