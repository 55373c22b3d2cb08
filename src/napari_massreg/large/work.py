"""A large run in progress: its tasks, its folder, and how far it has come."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ..deformation import Deformation
from ..result import Record, Result
from .folder import Folder, Outcome
from .tasks import Job, Tasks


@dataclass(frozen=True)
class Costs:
    """The rough cost of each kind of work, in microseconds for each pixel. It only paces the progress."""

    read: float
    solve: float
    warp: float
    compare: float


COSTS = {2: Costs(0.05, 3.0, 0.5, 0.3), 3: Costs(0.05, 8.0, 2.5, 0.3)}


@dataclass
class Work:
    """Stages are generators that yield nothing but control, whenever there is progress to show."""

    tasks: Tasks
    folder: Folder
    costs: Costs
    total: float  # the cost of the whole run
    record: Record  # the latest
    done: float = 0.0
    history: tuple[Record, ...] = ()
    overview: Callable[[], Result] | None = None  # the latest result on the binned images
    deformation: Callable[[], Deformation] | None = None  # the latest map at full size

    def stream(
        self, job: Job, windows: Sequence[Any], take: Callable[[Any, Outcome], None], cost: float
    ) -> Iterator[None]:
        """Run a job on each window, and hand on each outcome as it comes. ``cost`` is that of a pixel."""
        for found in self.tasks.map(job, enumerate(windows)):
            if found is not None:
                take(windows[found[0]], found[1])
                self.done += cost * windows[found[0]].size
            yield

    def stage(
        self, name: str, job: Job, items: Sequence[Any], cost: float
    ) -> Generator[None, None, Callable[[], Iterator[Outcome]]]:
        """Run a job on each item that no earlier run has finished. ``cost`` is that of all of them.

        The outcomes stay on the disk. The value is a function that reads them, in the items' order.
        """
        left = [(number, item) for number, item in enumerate(items) if self.folder.load(name, number) is None]
        self.done += cost * (1 - len(left) / max(len(items), 1))
        for found in self.tasks.map(job, left) if left else ():
            if found is not None:
                self.folder.save(name, *found)
                self.done += cost / len(items)
            yield
        return lambda: (self._saved(name, number) for number in range(len(items)))

    def _saved(self, name: str, number: int) -> Outcome:
        if (outcome := self.folder.load(name, number)) is None:
            raise OSError(f"A file in {self.folder.scratch / name} was lost during the run. Run it again.")
        return outcome
