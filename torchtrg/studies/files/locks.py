"""Keeping two scans from writing one file, on whatever file system a cluster has."""

import errno
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

LEASE_SECONDS = 30.0
_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL


@contextmanager
def exclusively(path: Path) -> Iterator[None]:
    if not path.parent.is_dir():
        raise ValueError(f"the folder {path.parent} does not exist; create it first")
    try:
        lock = _by_flock(path) or _by_lease(path)
    except Timeout:
        raise RuntimeError(
            f"another scan is writing {path}; wait for it, or choose another file"
        ) from None
    try:
        yield
    finally:
        lock.release()


def _by_flock(path: Path) -> BaseFileLock | None:
    lock = FileLock(path.with_name(f".{path.name}.lock"), fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        return None
    return lock


def _by_lease(path: Path) -> BaseFileLock:
    """A file that its holder keeps touching. Only time tells if one on another host has died."""
    lease = SoftFileLease(path.with_name(f".{path.name}.lease"), lease_duration=LEASE_SECONDS)
    try:
        lease.acquire(timeout=0.2)
    except Timeout:
        if lease.owner is not None and lease.owner.hostname == socket.gethostname():
            raise
        lease.acquire(timeout=1.2 * LEASE_SECONDS)
    return lease
