"""Connect to a dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import InputError

_CONNECT_SECONDS = 10


def check_cluster(cluster: Any) -> None:
    """Refuse what is neither None nor a cluster, without connecting."""
    if cluster is None:
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            'A cluster needs the package distributed. Install it with: pip install "napari-massreg[cluster]"'
        ) from error
    if not isinstance(cluster, str | Client) and not hasattr(cluster, "scheduler_address"):
        raise InputError(f"cluster is {cluster!r}; give a scheduler's address, or a distributed.Client.")


@contextmanager
def connected(cluster: Any) -> Iterator[Any]:
    """Yield a ``distributed.Client`` for an address or a cluster. One that is given stays open."""
    check_cluster(cluster)
    from distributed import Client

    if isinstance(cluster, Client):
        yield cluster
        return
    try:
        client = Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a dask scheduler at {cluster} ({error}). Check its address, "
            "which looks like tcp://host:8786."
        ) from error
    try:
        yield client
    finally:
        client.close()
