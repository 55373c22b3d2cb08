"""How well the true motion is recovered, beside elastix and optical flow: `make accuracy`.

The presets' constants were chosen on the cases of ``--tuning``; the reported ones use other images and seeds.
"""

import argparse
import hashlib
from dataclasses import replace
from functools import partial
from operator import itemgetter
from pathlib import Path

import cases
import contrasts
import data
import numpy as np
import peers

from napari_massreg import register

KEPT = Path(__file__).parents[1] / "build" / "elastix"


def kept_path(case, start="affine"):
    """elastix is repeatable and slow, so its displacements are kept under a digest of the input."""
    digest = hashlib.sha256(repr((case.spacing, start)).encode())
    for image in (case.reference, case.template):
        digest.update(np.ascontiguousarray(image, float).data)
    KEPT.mkdir(parents=True, exist_ok=True)
    return KEPT / f"{digest.hexdigest()[:20]}.npy"


def elastix(case, start="affine"):
    if not (path := kept_path(case, start)).exists():
        np.save(path, peers.elastix_default(*case.pair, start).displacement.astype(np.float32))
    return np.load(path)


def flow(case):
    return peers.optical_flow(case.reference, case.template).displacement


def ours(case, **options):
    return register(*case.pair, **options).deformation.displacement


track = partial(ours, preset="track")


def table(header, rows):
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print(
            "| " + " | ".join(cell if isinstance(cell, str) else f"{cell:.3g}" for cell in row) + " |",
            flush=True,
        )


def by_kind(found, methods):
    """For each kind: its cases, and their errors, with a column for each method."""
    found = list(found)
    for kind in dict.fromkeys(case.kind for case in found):
        chosen = [case for case in found if case.kind == kind]
        yield kind, chosen, np.array([[case.error(method(case)) for method in methods] for case in chosen])


def spread(errors):
    return [f"{np.median(each):.3f} ({each.max():.2f})" for each in errors.T]


def scenes(tuning):
    def rows():
        for kind, chosen, errors in by_kind(
            cases.scenes(tuning), [track, partial(elastix, start="translation"), flow]
        ):
            medians, ratios = np.median(errors, axis=0), errors[:, 0] / errors[:, 1:].min(axis=1)
            worst = f"{ratios.max():.2f}, {chosen[ratios.argmax()].name}"
            yield kind, *spread(errors), f"{medians[0] / medians[1:].min():.2f}", worst

    table(["Scene", "`track`", "elastix", "flow", "Ratio to the better peer", "Worst case's ratio"], rows())


def real(_):
    def rows():
        for name in (*data.WITH_TRUTH, "hands"):
            case = cases.real(name)
            flowed = case.error(flow(case)) if case.reference.ndim == 2 else ""
            yield name, case.initial_error, case.error(track(case)), case.error(elastix(case)), flowed

    table(["Pair", "Unregistered", "`track`", "elastix", "flow"], rows())


def closed(tuning):
    methods = [track, partial(ours, preset="motion"), ours, flow]
    table(
        ["Noise", "`track`", "`motion`", "`exact`", "flow", "`track` / `motion`"],
        (
            (kind, *spread(errors), f"{np.median(errors[:, 0]) / np.median(errors[:, 1]):.2f}")
            for kind, _, errors in by_kind(cases.closed(tuning), methods)
        ),
    )


def pet(tuning):
    methods = [track, partial(track, sources="free"), partial(ours, preset="motion"), flow]
    table(
        ["`track`", '`track`, `sources="free"`', "`motion`", "flow"],
        (spread(errors) for _, _, errors in by_kind(cases.pet_like(tuning), methods)),
    )


def channels(tuning):
    def of(pick, preset):
        return lambda case: ours(
            replace(case, reference=pick(case.reference), template=pick(case.template)), preset=preset
        )

    def rows():
        for preset, kinds in (("track", ("closed", "all")), ("motion", ("closed",))):
            picks = [itemgetter(0), itemgetter(1), partial(np.mean, axis=0)]
            methods = [partial(ours, preset=preset, channel_axis=0), *(of(pick, preset) for pick in picks)]
            found = [case for case in cases.stains(tuning) if case.kind in kinds]
            for kind, _, errors in by_kind(found, methods):
                best = errors[:, 1:3].min(axis=1)
                columns = np.transpose([errors[:, 0], best, errors[:, 3], errors[:, 0] / best])
                yield f"`{preset}`", kind, *spread(columns)

    table(
        ["Preset", "Scene", "`channel_axis`", "Best channel", "Channels' mean", "Ratio to the best"], rows()
    )


def mass_change(tuning):
    """The truth is the ratio of a scene's reference to its closed twin's, without noise."""

    def rows():
        for kind in ("closed", "bleach"):
            errors = []
            for image, seed in cases.scene_seeds(tuning).values():
                reference, template, _, scored = data.scenes().scene(image, kind, seed)
                changed, kept = (data.scenes().scene(image, each, seed, 1e12)[0] for each in (kind, "closed"))
                result = register(reference, template, preset="track")
                scored &= result.covered
                errors.append(result.mass_change[scored] * kept[scored] / changed[scored] - 1)
            yield (
                kind,
                *spread(100 * np.array([[np.sqrt(np.mean(each**2)), abs(each).max()] for each in errors])),
            )

    table(["Scene", "Error of `mass_change`, rms, %", "Its largest in any pixel, %"], rows())


def _beside(found, peer):
    """For each kind, and for all: the errors of `track` and of a peer, and their ratios."""
    kinds = list(by_kind(found, [track, peer]))
    if len(kinds) > 1:
        kinds.append(
            ("all", [case for each in kinds for case in each[1]], np.vstack([each[2] for each in kinds]))
        )
    for kind, chosen, errors in kinds:
        medians, ratios = np.median(errors, axis=0), errors[:, 0] / errors[:, 1]
        worst = f"{ratios.max():.2f}, {chosen[ratios.argmax()].name}"
        yield kind, *spread(errors), f"{medians[0] / medians[1]:.2f}", worst


def two_contrasts(tuning):
    found = [*contrasts.two_contrasts(tuning), *contrasts.two_contrasts_in_3d(tuning)]
    table(["Contrasts", "`track`", "elastix", "Ratio", "Worst case's ratio"], _beside(found, elastix))


def cells(tuning):
    table(
        ["Scene", "`track`", "flow", "Ratio", "Worst case's ratio"],
        _beside(contrasts.separate_cells(tuning), flow),
    )


def uptake(tuning):
    """A part's amount after the warp is compared with that before, which is the truth where nothing moved."""
    found = {}
    for case in contrasts.uptake(tuning):
        result = register(*case.pair, preset="track")
        changes = [abs(result.warped[part].sum() / case.template[part].sum() - 1) for part in case.parts]
        errors = case.initial_error, case.error(result.deformation.displacement), 100 * max(changes)
        found.setdefault(case.kind, []).append(errors)
    table(
        ["Body", "Unregistered", "`track`", "Change of an amount, %"],
        ((kind, *spread(np.array(each))[: 3 if kind == "at rest" else 2]) for kind, each in found.items()),
    )


PARTS = {
    part.__name__: part
    for part in (scenes, real, closed, pet, channels, mass_change, two_contrasts, uptake, cells)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--tuning", action="store_true", help="run the cases that are kept for tuning")
    flags = parser.parse_args()
    for name in flags.parts or PARTS:
        PARTS[name](flags.tuning)
