"""Keep the dense maps of the few splines that were used last, and of no others."""

import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

_KEPT = 2

_T = TypeVar("_T")
_lock = threading.Lock()
_recent: "list[weakref.ref[DenseMaps]]" = []  # the latest comes last


class DenseMaps:
    """One deformation's computed maps, by name. If ``transient``, they go once others were used."""

    def __init__(self, transient: bool) -> None:
        self._transient = transient
        self._maps: dict[str, Any] = {}

    def get(self, name: str, compute: Callable[[], _T]) -> _T:
        found = self._maps.get(name)
        if found is None:
            found = compute()
        with _lock:
            self._maps[name] = found
            if self._transient:
                alive = [maps for ref in _recent if (maps := ref()) is not None and maps is not self] + [self]
                for maps in alive[:-_KEPT]:
                    maps._maps.clear()
                _recent[:] = map(weakref.ref, alive[-_KEPT:])
        return found
