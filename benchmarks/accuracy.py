"""How well the true motion is recovered, beside elastix: `make accuracy`.

The preset's constants were chosen on the cases of ``--tuning``; the reported ones use other images and seeds.
"""

import argparse
from itertools import product

import data
import numpy as np
import peers
from motions import FAMILIES, NOISES, known_pair, mean_error
from scipy import ndimage

from napari_massreg import register


def images(tuning):
    if tuning:
        halved = data.pair("two brains")[0].reshape(128, 2, 128, 2).mean(axis=(1, 3))
        return {"BrainWeb": data.pair("BrainWeb")[0], "brain": halved, "rat lung": data.pair("rat lung")[0]}
    found = {name: data.pair(name)[0] for name in ("grey matter", "EPI", "hands")}
    return found | {"Drosophila": data.pair("Drosophila")[0][50:210, 190:350]}


def cases(tuning):
    """(image, family, noise), reference, template, true displacement, reference without noise."""
    for seed, ((name, image), family) in enumerate(product(images(tuning).items(), FAMILIES)):
        rng = np.random.default_rng([tuning, seed])
        reference, template, truth = known_pair(image, family, rng)
        for noise, add in NOISES.items():
            yield (name, family, noise), add(reference, rng), add(template, rng), truth, reference


def known_motions(tuning):
    rows = []
    for key, reference, template, truth, clean in cases(tuning):
        motion, exact = (register(reference, template, preset=preset) for preset in ("motion", "exact"))
        fields = [each.deformation.displacement for each in (motion, exact)]
        fields.append(peers.elastix(reference, template, (1.0, 1.0)).displacement)
        rows.append((key, [mean_error(field, truth, clean) for field in fields], motion.converged))
    print("| Noise | Cases | motion | exact | elastix | motion / elastix | Worst case's ratio | Converged |")
    print("|---" * 8 + "|")
    for noise, family in product(NOISES, ["all", *FAMILIES]):
        chosen = [row for row in rows if row[0][2] == noise and family in ("all", row[0][1])]
        errors = np.array([row[1] for row in chosen])
        motion, exact, elastix = np.median(errors, axis=0)
        print(
            f"| {noise} | {family} | {motion:.3f} | {exact:.3f} | {elastix:.3f} | {motion / elastix:.2f} | "
            f"{(errors[:, 0] / errors[:, 2]).max():.2f} | {sum(row[2] for row in chosen)} of {len(chosen)} |"
        )


def real_motions():
    hands, epi = data.arrays("hands"), data.pair("EPI")
    points, wanted = hands["reference_points"], hands["template_points"]

    def landmark_distance(displacement):
        moved = points + np.transpose([ndimage.map_coordinates(u, points.T, order=1) for u in displacement])
        return np.linalg.norm(moved - wanted, axis=1).mean()

    def ours(**options):
        return lambda *pair: register(*pair, **options).deformation.displacement

    methods = {
        "exact": ours(),
        "exact, affine": ours(prealign="affine"),
        "motion": ours(preset="motion"),
        "motion, rigid": ours(preset="motion", prealign="rigid"),
        "motion, affine": ours(preset="motion", prealign="affine"),
        "elastix": lambda *pair: peers.elastix(*pair).displacement,
    }
    print("\n| Method | Hands: landmark distance | EPI: motion across the true axis | EPI: along it |")
    print("|---" * 4 + "|")
    for name, method in methods.items():
        along, across = abs(method(*epi)[:, epi[0] > 0.2 * epi[0].max()]).mean(axis=1)
        print(
            f"| {name} | {landmark_distance(method(*data.pair('hands'))):.2f} | {across:.2f} | {along:.2f} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="run the cases that are kept for tuning")
    known_motions(parser.parse_args().tuning)
    real_motions()
