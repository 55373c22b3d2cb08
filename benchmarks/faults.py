"""How much a camera's defects, and misplaced landmarks, raise the error of the preset "track"."""

import argparse
from dataclasses import replace

import cases
import data
import numpy as np

from napari_massreg import register

SATURATED = 65535
GROUND = 2000  # on which dead pixels stand out


def _clusters(shape, rng, count):
    """Single pixels, pairs, and blocks of up to 3×3."""
    found = np.zeros(shape, bool)
    for _ in range(count):
        (y, x), (height, width) = rng.integers(0, shape), rng.choice([1, 1, 1, 2, 2, 3], 2)
        found[y : y + height, x : x + width] = True
    return found


def with_defects(case, kind, rng):
    reference, template = case.reference.astype(float), case.template.astype(float)
    shape, peak = reference.shape, reference.max()
    if kind == "stuck":
        where = _clusters(shape, rng, 12)
        reference[where] = template[where] = SATURATED
    elif kind.startswith("hot"):
        added = _clusters(shape, rng, 60) * peak * rng.lognormal(0, 1, shape)
        reference, template = reference + added, template + added * (kind == "hot")
    elif kind == "dead":
        where = _clusters(shape, rng, 60)
        reference, template = (np.where(where, 0, image + GROUND) for image in (reference, template))
    else:
        (reference if kind == "in the reference" else template)[_clusters(shape, rng, 12)] = SATURATED
    return replace(case, reference=reference, template=template)


DEFECTS = ("stuck", "hot", "hot in one image", "dead", "in the reference", "in the template")


def scenes(tuning):
    """Each specimen once, in turn at 40 and 400 counts: the case, the true motion and where it is scored."""
    for name, (image, seed) in cases.scene_seeds(tuning).items():
        kind, counts = ("drift", "closed", "all")[seed % 3], (40, 400)[seed % 2]
        reference, template, truth, scored = data.scenes().scene(image, kind, seed, counts)
        yield cases.Case(name, kind, reference, template, cases.mean_distance(truth, scored)), truth, scored


def measured(case, **given):
    result = register(*case.pair, preset="track", **given)
    return case.error(result.deformation.displacement), result


def defects(tuning):
    for seed, (case, _, _) in enumerate(scenes(tuning)):
        plain = measured(case)
        raised = measured(replace(case, reference=case.reference + GROUND, template=case.template + GROUND))
        for kind in DEFECTS:
            error, clean = raised if kind == "dead" else plain
            own, result = measured(with_defects(case, kind, np.random.default_rng([6, tuning, seed])))
            is_same = [each.kind for each in result.doubts] == [each.kind for each in clean.doubts]
            yield kind, case.name, own / error, is_same


def with_landmarks(truth, scored, rng, count, wrong, distance):
    """Pairs that are good to a pixel, and the same with the first ``wrong`` ones misplaced."""
    points = rng.permutation(np.argwhere(scored))[:count].astype(float)
    targets = points + truth[:, *points.astype(int).T].T + rng.normal(0, 0.7, points.shape)
    misplaced, last = targets.copy(), np.array(scored.shape) - 1
    for row in range(wrong):
        while (
            not ((misplaced[row] >= 0) & (misplaced[row] <= last)).all()
            or (misplaced[row] == targets[row]).all()
        ):
            angle = rng.uniform(0, 2 * np.pi)
            misplaced[row] = targets[row] + distance * np.array([np.cos(angle), np.sin(angle)])
    return (points, targets.clip(0, last)), (points, misplaced.clip(0, last))


def landmarks(tuning):
    for seed, (case, truth, scored) in enumerate(scenes(tuning)):
        for count, wrong, distance in ((1, 1, 50), (5, 1, 50), (5, 1, 12), (20, 4, 30)):
            rng = np.random.default_rng([7, tuning, seed])
            right, misplaced = with_landmarks(truth, scored, rng, count, wrong, distance)
            (error, clean), (own, result) = (measured(case, landmarks=each) for each in (right, misplaced))
            named = [[each for each in run.doubts if each.kind == "landmarks"] for run in (clean, result)]
            is_named = not named[0] and any(f"contradict {wrong} of" in each for each in named[1])
            is_named &= set(np.argsort(-result.landmark_errors)[:wrong]) == set(range(wrong))
            yield f"{wrong} of {count}, by {distance} px", case.name, own / error, is_named


def report(title, sound, rows):
    rows = list(rows)
    print(f"| {title} | Cases | Error over that without: median | Worst | {sound} |\n|---|---|---|---|---|")
    for kind in dict.fromkeys(row[0] for row in rows):
        _, names, ratios, flags = zip(*(row for row in rows if row[0] == kind), strict=True)
        worst = f"{max(ratios):.2f} ({names[np.argmax(ratios)]})"
        print(f"| {kind} | {len(ratios)} | {np.median(ratios):.2f} | {worst} | {sum(flags)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["defects", "landmarks"])
    parser.add_argument("--tuning", action="store_true", help="the images that the constants were chosen on")
    flags = parser.parse_args()
    if "defects" in flags.parts:
        report("Defects", "Same doubts", defects(flags.tuning))
    if "landmarks" in flags.parts:
        report("Misplaced landmarks", "Just those are named", landmarks(flags.tuning))


if __name__ == "__main__":
    main()
