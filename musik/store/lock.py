"""One driver at a time in a results folder, on file systems with ``flock`` and without.

The kernel frees a ``flock`` when its holder dies. Without one, the driver holds a lease: a file
that it keeps touching. Another takes it over at once if its holder has died on the same host, and
otherwise when it has gone untouched for long enough.
"""

import contextlib
import logging
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from musik.errors import InputError
from musik.store import ownership

log = logging.getLogger("musik")
_GLANCE_SECONDS = 1.0  # `musik status` takes the lock for much less than this.
_LEASE_SECONDS = 30.0  # Longer than a busy network file system stalls.
_RENEWALS = 20  # In that time. A second driver is refused as soon as it sees one.


def _flock(folder: Path) -> filelock.BaseFileLock:
    # filelock's own fallback knows one of the ways to lack flock, and outlives a driver's host.
    return filelock.FileLock(folder / ".lock", fallback_to_soft=False)


def _lease(folder: Path) -> filelock.BaseFileLock:
    def lost(_: object) -> None:
        log.warning("warning: the lock on %s was lost; another driver may write there", folder)

    return filelock.SoftFileLease(
        folder / ".lease",
        lease_duration=_LEASE_SECONDS,
        heartbeat_interval=_LEASE_SECONDS / _RENEWALS,
        on_compromise=lost,
    )


def _renewed(folder: Path) -> float | None:
    """When the lease was last touched, if there is one."""
    try:
        (folder / ".lease").open("rb").close()  # NFS then asks its server, and not its cache.
        return (folder / ".lease").stat().st_mtime
    except OSError:
        return None


def _take_lease(folder: Path) -> filelock.AcquireReturnProxy:
    """Wait until the lease is free or has run out. Raise ``Timeout`` if its holder is alive."""
    lease, first, began, told = _lease(folder), _renewed(folder), time.monotonic(), False
    while True:
        try:
            return lease.acquire(timeout=_GLANCE_SECONDS)
        except filelock.Timeout:
            waited = time.monotonic() - began
            if _renewed(folder) not in (first, None) or waited > 2 * _LEASE_SECONDS:
                raise
            if not told and waited > 2 * _LEASE_SECONDS / _RENEWALS:
                told = True
                log.info("%s has a silent driver's lock, which lasts %g s", folder, _LEASE_SECONDS)


@contextlib.contextmanager
def held(folder: Path) -> Iterator[None]:
    """Keep other drivers out of ``folder``, or raise ``InputError`` if one is there."""
    with contextlib.ExitStack() as stack:
        try:
            try:
                stack.enter_context(_flock(folder).acquire(timeout=_GLANCE_SECONDS))
                leased = _renewed(folder) is not None  # From a host that mounts it without flock.
            except filelock.Timeout:
                raise
            except OSError:  # If the cause is not flock, such as a full disk, the lease meets it.
                leased = True
            if leased:
                stack.enter_context(_take_lease(folder))
        except filelock.Timeout:
            raise InputError(
                f"another musik driver is writing to {folder}; wait for it, or use another folder"
            ) from None
        yield


def is_held(folder: Path) -> bool:
    """Whether a driver is writing to ``folder``. It does not wait."""
    with contextlib.suppress(OSError):
        if any(ownership.is_users(folder, name) for name in (".lock", ".lease")):
            return False  # No driver would have started, and trying the lock may harm the file.
    renewed = _renewed(folder)
    fresh = renewed is not None and time.time() - renewed < _LEASE_SECONDS
    try:
        with (_lease if fresh else _flock)(folder).acquire(timeout=0):
            return False
    except OSError as error:
        return fresh or isinstance(error, filelock.Timeout)
