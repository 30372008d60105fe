"""Figures as files, whose text stays text, in whatever script the machine has a font for."""

import contextlib
import functools
import io
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from matplotlib import font_manager, rc_context
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from musik import parsing

_USUAL = "DejaVu Sans"


def _has(path: str, letter: str) -> bool:
    try:
        return bool(FT2Font(path).get_char_index(ord(letter)))
    except (OSError, RuntimeError):
        return False


@functools.cache
def _installed() -> list[font_manager.FontEntry]:
    """The plain fonts, TrueType first. Matplotlib's own list is from when it was first imported."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):  # A bitmap font.
            manager.addfont(path)
    plain = (font for font in manager.ttflist if (font.style, font.weight) == ("normal", 400))
    return sorted(
        (font for font in plain if not font.name.startswith("Last Resort")),  # It has only boxes.
        key=lambda font: (font.fname.endswith(".otf"), "Sans" not in font.name, font.name),
    )


@functools.cache
def _fallback(letter: str) -> str | None:
    if _has(font_manager.findfont(_USUAL), letter):
        return _USUAL
    return next((font.name for font in _installed() if _has(font.fname, letter)), None)


def complete(figure: Any) -> None:
    """Give each text the further fonts that its letters need."""
    for text in figure.findobj(Text):
        if not (letters := text.get_text()).isascii():
            more = filter(None, (_fallback(letter) for letter in letters if not letter.isascii()))
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *more])))


def rendered(figure: Figure, kind: str, dpi: int = 150) -> bytes:
    """A file's content. No date goes in, so the same data gives the same bytes."""
    complete(figure)
    # Matplotlib's default is Type 3 fonts, which some venues reject.
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        metadata = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
        figure.savefig(file := io.BytesIO(), format=kind, dpi=dpi, metadata=metadata)
    return file.getvalue()


def save_figure(figure: Figure, path: str | PathLike[str], dpi: int = 300) -> None:
    """Save a figure as a report saves its own: a PDF's fonts are TrueType, and not Type 3.

    Args:
        path: It ends in ``.pdf``, ``.png`` or ``.svg``.
    """
    kind = parsing.choice("kind of file", Path(path).suffix[1:], ["pdf", "png", "svg"])
    Path(path).expanduser().write_bytes(rendered(figure, kind, dpi))
