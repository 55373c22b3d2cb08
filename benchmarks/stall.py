"""Measure how long napari's event loop stalls during each step of a job.

    python benchmarks/stall.py        (under xvfb-run where there is no display)

The jobs run in one window, in a new process with an empty shader cache. With --cold
the numba cache is empty too. Beside each stall stands the most processor time that the event loop's own
thread took between two beats. That leaves out other programs, but also any wait for a worker.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from scipy import ndimage

LIMIT_SECONDS = 0.5
HEARTBEAT_MILLISECONDS = 5
PLAYED_FRAMES = 60
CALM_BEATS = 30  # a step goes on for so many beats after the panels fall idle, so that its painting counts


def clocks():
    return time.perf_counter(), time.thread_time()


class Window:
    def __init__(self):
        import napari

        from napari_massreg.viewer.widgets.docks import open_panel
        from napari_massreg.viewer.widgets.registration import RegistrationWidget

        self.viewer, self.worst = napari.Viewer(), 0.0
        self.viewer.window.resize(1366, 768)
        self.viewer.add_image(np.zeros((8, 8)))
        self.step(None, lambda: None)  # napari's own first paint
        self.viewer.layers.clear()
        self.panel = open_panel(self.viewer, RegistrationWidget)

    def step(self, name, action, is_over=None):
        """Run the event loop, and note the longest gap between the beats of a timer."""
        from qtpy.QtCore import QEventLoop, QTimer

        loop, timer, beats, calm, acting = QEventLoop(), QTimer(), [clocks()], [0], [True]

        def act():
            action()
            acting.clear()

        def beat():
            beats.append(clocks())
            panels = self.viewer.window.dock_widgets.values()
            is_idle = is_over() if is_over else not any(panel.busy for panel in panels)
            calm[0] = calm[0] + 1 if is_idle and not acting else 0
            if calm[0] > CALM_BEATS:
                loop.quit()

        timer.timeout.connect(beat)
        timer.start(HEARTBEAT_MILLISECONDS)
        QTimer.singleShot(0, act)
        loop.exec()
        timer.stop()
        if name:
            (stall, busy), seconds = np.diff(beats, axis=0).max(axis=0), beats[-1][0] - beats[0][0]
            self.worst = max(self.worst, stall)
            print(f"  {name:22} stall {stall:.2f} s, processor {busy:.2f} s, in {seconds:.1f} s", flush=True)

    def inspect(self):
        from napari_massreg.viewer.views.sides import Layout

        self.step("Inspect…", self.panel.inspect_button.native.click)
        inspection = list(self.viewer.window.dock_widgets.values())[-1]
        if not inspection.places.places:
            raise SystemExit(f"Inspect lists no place. {inspection.status.value}")
        self.step("another map", lambda: setattr(inspection.views.view, "value", "displacement"))
        self.step("the view Template", inspection.sides.buttons[Layout.TEMPLATE].click)
        self.step("the view Both", inspection.sides.buttons[Layout.BOTH].click)
        self.step("Next", inspection.places.next_button.native.click)
        self.viewer.window.remove_dock_widget(inspection.native)  # or the next job would find it all done


def pair(window, folder, seconds):
    """The sample at 256², from the first click to a place in the grid."""
    from napari_massreg.samples import grey_matter

    for image in grey_matter():
        window.viewer.add_image(ndimage.zoom(image.astype(float), np.divide(256, image.shape), order=1))
    window.step(None, lambda: None, lambda: True)
    for name in ("Register", "Register again"):
        window.step(name, window.panel.register_button.native.click)
        if "Converged" not in window.panel.status.value:
            raise SystemExit(window.panel.status.value)
    window.inspect()


def volume(window, folder, seconds):
    """Two dropped 256³ volumes as .nii.gz, tracked."""
    from napari_massreg import io
    from napari_massreg.viewer.widgets import PLUGIN

    coarse = np.random.default_rng(0).integers(0, 1000, (66, 64, 64), np.int16)
    whole = ndimage.uniform_filter(coarse.repeat(4, 0).repeat(4, 1).repeat(4, 2), 5)
    paths = [os.path.join(folder, f"{name}.nii.gz") for name in ("fixed", "moving")]
    z = np.arange(256)
    sources = 7 + z + np.sin(2 * np.pi * z / 255)  # a mere shift would give Inspect no place to go to
    below, share = sources.astype(int), (sources % 1)[:, None, None]
    moving = ((1 - share) * whole[below] + share * whole[below + 1]) * np.gradient(sources)[:, None, None]
    for path, image in zip(paths, (whole[4:260], moving.round().astype(np.int16)), strict=True):
        io.save_image(path, image, io.Geometry.from_spacing((256,) * 3, (1, 1, 1), "mm"))
    window.viewer.layers.clear()
    window.panel.controls["preset"].value = "track"
    for name, path in zip(("drop", "drop the second"), paths, strict=True):
        window.step(name, lambda path=path: window.viewer.open(path, plugin=PLUGIN), lambda: True)
    window.step("another slice", lambda: window.viewer.dims.set_current_step(0, 30), lambda: True)
    if seconds:
        end = time.perf_counter() + seconds
        window.step(
            "the run's start", window.panel.register_button.native.click, lambda: time.perf_counter() > end
        )
        print(f"  {window.panel.status.value}")
        return
    window.step("Register", window.panel.register_button.native.click)
    if "Converged" not in window.panel.status.value:
        raise SystemExit(window.panel.status.value)
    window.inspect()


def movie(window, folder, seconds):
    """A movie of 200 frames of 512², stabilised and played."""
    from qtpy.QtWidgets import QApplication

    from napari_massreg.samples.simulation import simulate, tissue

    frames = simulate(tissue(576), frames=20, size=512, photons=4.0, cells=24).frames
    window.viewer.layers.clear()
    window.viewer.add_image(np.concatenate([frames, frames[::-1]] * 5), axis_labels=("t", "y", "x"))
    window.panel.controls["preset"].value = "movie"
    window.step("Register", window.panel.register_button.native.click)
    if "Converged" not in window.panel.status.value:
        raise SystemExit(window.panel.status.value)
    start = time.perf_counter()
    for frame in range(PLAYED_FRAMES):
        window.viewer.dims.set_current_step(0, frame)
        QApplication.processEvents()
    print(f"  played at {PLAYED_FRAMES / (time.perf_counter() - start):.0f} frames a second", flush=True)


JOBS = {"pair": pair, "movie": movie, "volume": volume}


def in_a_new_process(cold):
    with tempfile.TemporaryDirectory() as folder:
        caches = ["MESA_SHADER_CACHE_DIR", "NAPARI_CONFIG", *["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"] * cold]
        environment = os.environ | {name: os.path.join(folder, name) for name in caches}
        environment["NAPARI_CONFIG"] += ".yaml"
        command = [sys.executable, *sys.argv, "--child", folder]
        return subprocess.run(command, env=environment, check=False).returncode


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=" or ".join(JOBS))
    parser.add_argument("--cold", action="store_true", help="compile the solver too")
    parser.add_argument("--seconds", type=float, default=0, help="leave the volume's run after so long")
    parser.add_argument("--child", metavar="FOLDER", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not arguments.child:
        return in_a_new_process(arguments.cold)
    window = Window()
    for name in arguments.jobs:
        print(JOBS[name].__doc__, flush=True)
        JOBS[name](window, arguments.child, arguments.seconds)
    worst = window.worst
    print(f"Longest stall: {worst:.2f} s (limit {LIMIT_SECONDS:g} s), on {os.cpu_count()} cores.", flush=True)
    os._exit(int(worst > LIMIT_SECONDS))  # without waiting for a run that is still going


if __name__ == "__main__":
    sys.exit(main())
