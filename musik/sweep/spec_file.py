"""Reading a TOML spec, however an editor has saved it."""

import codecs
import re
import tomllib
from os import PathLike
from typing import Any

from musik.errors import InputError
from musik.sweep import ready

MAX_BYTES = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:  # UTF-16 without a mark: TOML starts in ASCII.
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return _lines(raw.decode(encoding))
    except UnicodeDecodeError as error:
        # In an old code page. Which one cannot be told, and does not matter within comments.
        text = _lines(raw.decode("ascii", "replace"))
        value = re.search(
            r"""^(?:[^#"'\n]|"[^"\n]*"|'[^'\n]*')*?(?:"[^"\n]*|'[^'\n]*)?\ufffd""", text, re.M
        )
        if encoding == "utf-8-sig" and not value:
            return text
        line = 1 + text.count("\n", 0, value.end() if value else error.start)
        raise InputError(
            f"line {line} is not {error.encoding.upper()} text; save it as UTF-8"
        ) from None


def _explain(text: str, error: Exception) -> str:
    """TOML's complaint, with the line and the likely fix."""
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip()[:120] if place else ""
    hint = ""
    if re.search(r"\d,\d{3}(?!\d)", line):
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
            values = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(_explain(text, error)) from None
        if "\ufffd" in repr(values):
            raise InputError("a value is not UTF-8 text; save it as UTF-8")
        return values
    except (OSError, InputError) as error:
        raise InputError(f"spec {path}: {getattr(error, 'strerror', error)}") from None
