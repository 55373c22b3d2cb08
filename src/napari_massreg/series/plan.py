"""Which frame starts from which. It does not depend on the workers, so neither does the result."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .frame import FrameReport

CHAIN_LENGTH = 10


@dataclass(eq=False)
class _Chain:
    """Frames that are registered in order, each from the last one that converged."""

    waiting: deque[int]
    leader: "_Chain | None"  # the next chain towards the reference
    last_converged: int | None = None


class Plan:
    """Chains of frames that lead away from the reference. ``finished`` is read anew at each call."""

    def __init__(
        self, count: int, reference: int | None, chain_length: int, finished: Mapping[int, FrameReport]
    ) -> None:
        self.reference, self._finished = reference, finished
        self._chains: list[_Chain] = []
        self._running: dict[int, _Chain] = {}
        first = 0 if reference is None else reference + 1
        for side in filter(None, (range(first, count), range(first - 2, -1, -1))):
            chain = None
            for frames in np.array_split(side, math.ceil(len(side) / chain_length)):
                self._chains.append(chain := _Chain(deque(frames.tolist()), chain))

    def next_frames(self, capacity: int) -> Iterator[tuple[int, int | None]]:
        """The frames to start now, so that at most ``capacity`` run, each with the frame to start from."""
        for chain in self._chains:
            if len(self._running) >= capacity:
                return
            while chain.waiting and chain.waiting[0] in self._finished:
                if self._finished[index := chain.waiting.popleft()].converged:
                    chain.last_converged = index
            if chain.waiting and chain.waiting[0] not in self._running:
                self._running[chain.waiting[0]] = chain
                yield chain.waiting[0], chain.last_converged

    def accepts(self, report: FrameReport) -> bool:
        """Whether the frame is finished. A chain that cannot start from scratch joins its leader instead."""
        chain = self._running.pop(report.index)
        leader, is_hard = chain.leader, not report.converged and report.residual is not None
        if leader is None or chain.last_converged is not None or not is_hard:
            return True
        leader.waiting += chain.waiting
        self._chains.remove(chain)
        for follower in self._chains:
            if follower.leader is chain:
                follower.leader = leader
        return False
