"""Whether a results folder may name code to run. As Jupyter does, MusIK signs what it writes.

The key is the user's own, so a file that someone else wrote or changed has no valid signature.
"""

import contextlib
import hashlib
import hmac
import logging
import os
import secrets
import tempfile
from collections.abc import Iterable
from pathlib import Path

from musik.errors import InputError

log = logging.getLogger("musik")
_DIGITS = 2 * hashlib.sha256().digest_size
_COMMENTED = _DIGITS.to_bytes(2, "little")  # A zip file ends with its comment's length, then that.


def key_file() -> Path:
    """Where this user's key is."""
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share", "musik", "key")


def _make_key(file: Path) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=file.parent) as new:  # Only its owner can read it.
        new.write(secrets.token_hex(32).encode())
        new.flush()
        with contextlib.suppress(FileExistsError):  # Another run was first.
            os.link(new.name, file)


def _signature(content: bytes) -> str:
    return hmac.new(key_file().read_bytes(), content, "sha256").hexdigest()


def sign(content: bytes) -> str:
    """The signature of ``content``. Without a key it is one that no check accepts."""
    try:
        if not key_file().exists():
            _make_key(key_file())
        return _signature(content)
    except OSError as error:
        log.warning(
            "warning: cannot keep a key at %s (%s), so these results will need --trust; set "
            "XDG_DATA_HOME to a folder that can be written",
            *(key_file(), error.strerror),
        )
        return "0" * _DIGITS


def is_signed(content: bytes, signature: object) -> bool:
    """Whether this user's MusIK wrote ``content``."""
    try:
        return hmac.compare_digest(_signature(content), str(signature))
    except (OSError, TypeError):
        return False


def signed_archive(archive: bytes) -> bytes:
    """A zip file, such as a policy, with its signature as its comment."""
    return archive[:-2] + _COMMENTED + sign(archive[:-2]).encode()


def is_signed_archive(archive: bytes) -> bool:
    """Whether it is as :func:`signed_archive` made it."""
    return is_signed(archive[: -_DIGITS - 2], archive[-_DIGITS:].decode(errors="replace"))


def refusal(file: Path, names: Iterable[str]) -> InputError:
    """The error for a ``file`` that names code and has no valid signature."""
    return InputError(
        f"{file} names code to run ({', '.join(sorted(names))[:300]}), and your MusIK did not "
        "write it as it stands: it came from someone else or an earlier release, or was changed. "
        "If you trust it, pass --trust (in Python, trust=True)"
    )
