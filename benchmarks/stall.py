"""Measure how long napari's event loop stalls between the click on Register and the last layer.

    python benchmarks/stall.py        (under xvfb-run where there is no display)

Each run is a new process with empty numba and shader caches, and clicks as soon as the widget is there.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

LIMIT_SECONDS = 1.0
HEARTBEAT_MILLISECONDS = 5


def measure(size):
    import napari
    import numpy as np
    from qtpy.QtCore import QEventLoop, QTimer
    from scipy import ndimage

    from napari_massreg import register
    from napari_massreg.samples import grey_matter
    from napari_massreg.viewer.widgets import PLUGIN, REGISTER

    def wait(is_over):
        """Run the event loop, and return the longest gap between the beats of a timer."""
        loop, timer, beats = QEventLoop(), QTimer(), [time.perf_counter()]

        def beat():
            beats.append(time.perf_counter())
            if is_over(beats[-1] - beats[0]):
                loop.quit()

        timer.timeout.connect(beat)
        timer.start(HEARTBEAT_MILLISECONDS)
        loop.exec()
        timer.stop()
        return float(np.diff(beats).max())

    viewer = napari.Viewer()
    for image in grey_matter():
        viewer.add_image(ndimage.zoom(image.astype(float), np.divide(size, image.shape), order=1))
    wait(lambda seconds: seconds > 1)  # napari's own first paint
    _, widget = viewer.window.add_plugin_dock_widget(PLUGIN, REGISTER)
    report = {}
    for name in ("first", "second"):
        start, idle_beats = time.perf_counter(), iter(range(20, -1, -1))
        QTimer.singleShot(0, widget.register_button.native.click)
        # It goes on for some beats after the run, so that painting the last layer counts.
        stall = wait(lambda _, idle_beats=idle_beats: not widget.busy and not next(idle_beats))
        report[name] = {"stall": stall, "seconds": time.perf_counter() - start, "status": widget.status.value}
    start = time.perf_counter()
    register(viewer.layers[0].data, viewer.layers[1].data)
    report["alone"] = time.perf_counter() - start
    report["layers"] = len(viewer.layers)
    viewer.close()
    print(json.dumps(report))


def in_a_cold_process(size):
    with tempfile.TemporaryDirectory() as folder:
        caches = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "MESA_SHADER_CACHE_DIR", "NAPARI_CONFIG")
        environment = os.environ | {name: os.path.join(folder, name) for name in caches}
        environment["NAPARI_CONFIG"] += ".yaml"
        command = [sys.executable, __file__, "--child", f"--size={size}"]
        output = subprocess.run(
            command, env=environment, check=True, stdout=subprocess.PIPE, text=True
        ).stdout
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--size", type=int, default=256, help="pixels along each side")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        return measure(arguments.size)
    worst = 0.0
    for _ in range(arguments.runs):
        report = in_a_cold_process(arguments.size)
        for name in ("first", "second"):
            run = report[name]
            print(f"{name:6} click: stall {run['stall']:.2f} s in {run['seconds']:.1f} s. {run['status']}")
            if not run["status"].startswith("Converged") or report["layers"] != 5:
                return "The run did not converge, or did not add its three layers."
            worst = max(worst, run["stall"])
        print(f"register() without a viewer: {report['alone']:.1f} s")
    print(f"Longest stall: {worst:.2f} s (limit {LIMIT_SECONDS:g} s), on {os.cpu_count()} cores.")
    return int(worst > LIMIT_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
