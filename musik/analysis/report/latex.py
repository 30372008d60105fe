"""``tables.tex``. It needs no package, and compiles by itself or inside a paper."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

_MOST_CHARACTERS = 200
_PAGE_LINES, _NAME_LINE = 34, 22
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_SYMBOLS = {letter: f"\\{letter}" for letter in "#%&_{}"}
_SYMBOLS |= {letter: f"{{{letter}}}" for letter in "-[]*`'"}  # Or they may join what is before.
_SYMBOLS |= {
    "\\": r"\textbackslash{}",
    "$": r"{\upshape\char36}",  # The usual command needs a font that may not be installed.
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "≤": r"$\le$",
    "′": "$'$",
    "†": r"$\dagger$",
    "‡": r"$\ddagger$",
    "…": r"\dots{}",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "ł": r"\l{}",
}
_SYMBOLS |= {chr(ord("α") + place): f"$\\{name}$" for place, name in enumerate(_GREEK.split())}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_OPENING = r"""% By musik report. Compile it as it is, \input it in a paper, or copy a table.
\expandafter\ifx\csname @nodocument\endcsname\relax \def\musikend{}\else
\documentclass{article}\def\musikend{\csname end\endcsname{document}}\begin{document}\fi
"""


class Table(NamedTuple):
    """``rows`` are text. The first column heads each group of rows, and the second names a row."""

    caption: str
    rows: pd.DataFrame


def _character(character: str) -> str:
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    if character.isspace() or " " < character < "\x7f":
        return " " if character.isspace() else character
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"  # LaTeX's own fonts have no such letter.


def escape(text: str) -> str:
    """LaTeX that prints ``text``, and does nothing else."""
    return "".join(map(_character, " ".join(text.split())))


def _name(text: str) -> str:
    """Shortened, and able to break across lines even where it has no space."""
    text = unicodedata.normalize("NFC", text)
    text = text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "…"
    words = (re.findall(r"[^_:./]{1,16}[_:./]?|.", word) for word in text.split())
    return " ".join(r"\allowbreak{}".join(map(escape, parts)) for parts in words)


def _number(text: str) -> str:
    return re.sub(r"(?<!e)\{-\}(?=\d)", "$-$", escape(text))


def _pages(rows: pd.DataFrame) -> Iterator[list[str]]:
    """The body, in parts that each fit on a page."""
    lines: list[str] = []
    height, above = 0, None
    for group, name, *cells in rows.itertuples(index=False):
        if height > _PAGE_LINES:
            yield lines
            lines, height, above = [], 0, None
        if group != above and group:
            across = rf"{len(cells) + 1}}}{{p{{0.9\linewidth}}"
            lines += [
                r"\hline",
                rf"\multicolumn{{{across}}}{{\raggedright\itshape {_name(group)}}} \\",
            ]
            height += 1 + min(len(group), _MOST_CHARACTERS) // (3 * _NAME_LINE)
        elif above is None:
            lines.append(r"\hline")
        lines.append(" & ".join([rf"\raggedright {_name(name)}", *map(_number, cells)]) + r" \\")
        height, above = height + 1 + min(len(name), _MOST_CHARACTERS) // _NAME_LINE, group
    yield lines


def document(tables: list[Table]) -> str:
    """The whole file."""
    floats: list[str] = []
    for caption, rows in tables:
        heads = " & ".join(map(escape, rows.columns[1:])) + r" \\"
        columns = r"p{0.3\linewidth}" + "r" * (len(rows.columns) - 2)
        for number, body in enumerate(_pages(rows)):
            lines = [
                *[r"\clearpage"] * (len(floats) % 10 == 9),  # LaTeX can hold back only so many.
                r"\begin{table}[htbp]\centering\small",
                rf"\caption{{{'Continued.' if number else escape(caption)}}}\smallskip",
                rf"\begin{{tabular}}{{{columns}}}",
                *[r"\hline", heads, *body, r"\hline"],
                r"\end{tabular}",
                r"\end{table}",
            ]
            floats.append("\n".join(lines))
    return "\n".join([_OPENING, "\n\n".join(floats) or "No trial has a return.", "\\musikend\n"])
