"""A worker gives way to a busy event loop. The clock is the test's own."""

import gc
import threading
from types import SimpleNamespace

import pytest
from qtpy.QtWidgets import QWidget

from napari_massreg.viewer.tasks import priority, worker
from viewer.driving import PATIENCE


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=100.0, after_sleep=lambda: None)

    def sleep(seconds):
        clock.now += seconds
        clock.after_sleep()

    monkeypatch.setattr(priority, "sleep", sleep)
    for module in (priority, worker):
        monkeypatch.setattr(module, "perf_counter", lambda: clock.now)
    return clock


@pytest.mark.parametrize(("silence", "pause"), [(0.01, 0), (0.2, 0.8), (5, 0)])
def test_a_job_pauses_for_a_busy_event_loop_but_not_for_a_blocked_one(clock, silence, pause):
    def task(job):
        yield gc.collect(0)

    callbacks = list(gc.callbacks)
    worker.Job(task, print, print, polled=clock.now - silence).run()
    assert clock.now - 100 == pytest.approx(pause, abs=0.01)
    assert gc.callbacks == callbacks


def test_no_other_thread_is_paused(clock):
    other = threading.Thread(target=gc.collect, args=[0])
    with priority.giving_way(lambda: 99.8 if threading.current_thread() is other else 100):
        other.start()
        other.join()
    assert clock.now == 100


def test_the_next_poll_ends_the_pause(clock, qtbot):
    owner, ended = QWidget(), []
    jobs = worker.Worker(owner)

    def task(job):
        clock.after_sleep = job.wait_for_delivery
        while clock.now - job.polled < 0.1:
            clock.now += 0.1
        start = clock.now
        gc.collect(0)
        yield clock.now - start

    jobs.submit("job", worker.Job(task, ended.append, ended.append))
    qtbot.waitUntil(lambda: not jobs.busy, timeout=PATIENCE)
    assert ended[0] < 0.05
    assert ended[1] is None
