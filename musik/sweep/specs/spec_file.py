"""Reading a TOML spec, however an editor has saved it."""

import io
import json
import re
import tomllib
from os import PathLike
from typing import Any

from musik.errors import InputError
from musik.parsing import MAX_DEPTH, is_too_deep
from musik.sweep.specs import ready

MAX_BYTES = 1 << 20
_LONG_KEY = re.compile(  # The parser's time grows as the square of a key's parts.
    rf"""(?:^|[\[{{,])(?:[ \t]*(?:[\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*\.){{{MAX_DEPTH}}}""",
    re.MULTILINE,
)


def _decode(raw: bytes) -> str:
    """TOML starts in ASCII as JSON does, so JSON's rule tells UTF-8, UTF-16 and UTF-32 apart."""
    return io.TextIOWrapper(io.BytesIO(raw), json.detect_encoding(raw), errors="replace").read()


def _refuse_unread(text: str, values: dict[str, Any]) -> None:
    """An old code page does no harm in comments. In a value, which one it is cannot be told."""
    if "\ufffd" in repr(values):
        lines = (x.replace("\ufffd", f"\ufffd{n} ") for n, x in enumerate(text.split("\n"), 1))
        if found := re.search("\ufffd(\\d+) ", repr(tomllib.loads("\n".join(lines)))):
            raise InputError(f"line {found[1]} is not UTF-8 text; save it as UTF-8")


def _explain(text: str, error: Exception) -> str:
    """TOML's complaint, with the line and the likely fix."""
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip()[:120] if place else ""
    hint = ""
    if "\ufffd" in line:
        hint = "; that line is not UTF-8 text, so save it as UTF-8"
    elif re.search(r"\d,\d{3}(?!\d)", line):
        hint = '; a comma inside a number is ambiguous, so write 60000, 60_000 or "60k"'
    elif re.search(r"[“”‘’]", line):
        hint = "; use straight quotes"
    elif re.search(r"=[^\"']*(\d[kKmM]\b|\d-\d|[A-Za-z]{2})", line):
        hint = '; names, ranges and suffixes need quotes, as in "paper", "1-5" and "60k"'
    return f"it is not valid TOML: {error}" + (f": {line}" if line else "") + hint


def read_spec(path: str | PathLike[str]) -> dict[str, Any]:
    """The keys and values, unchecked, of a file or of the ready spec of that name."""
    try:
        with open(ready.locate(path), "rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise InputError(f"it is larger than {MAX_BYTES >> 20} MiB, which is the limit")
        text = _decode(raw)
        try:
            if _LONG_KEY.search(text) or is_too_deep(values := tomllib.loads(text)):
                raise RecursionError
        except RecursionError:
            raise InputError(f"it is not valid TOML: it nests more than {MAX_DEPTH} deep") from None
        except ValueError as error:
            raise InputError(_explain(text, error)) from None
        _refuse_unread(text, values)
        return values
    except (OSError, InputError) as error:
        raise InputError(f"spec {path}: {getattr(error, 'strerror', error)}") from None
