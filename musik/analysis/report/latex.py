"""``tables.tex``. It needs no package, and compiles by itself or inside a paper."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

_MOST_CHARACTERS = 200
_PAGE_LINES, _NAME_LINE = 30, 20
_ROW_LETTERS, _BETWEEN = 71, 2  # In the width of an article's text, and between two columns.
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


class Cell(NamedTuple):
    """A figure, with any lines of smaller print beneath it."""

    text: str
    below: Sequence[str] = ()
    bold: bool = False


class Table(NamedTuple):
    """``heads`` are the titles of the columns by key, and each row has its cells by that key."""

    name: str
    caption: str
    heads: Mapping[str, str]
    body: Mapping[str, Mapping[str, Cell]]
    foot: Mapping[str, Mapping[str, Cell]]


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
    words = (re.findall(r"[^_:./\u0370-\U0010ffff]{1,16}[_:./]?|.", word) for word in text.split())
    return " ".join(r"\allowbreak{}".join(map(escape, parts)) for parts in words)


def _number(text: str) -> str:
    return re.sub(r"(?<![a-zA-Z0-9])\{-\}(?=\d)", "$-$", escape(text))


def _length(text: str) -> int:
    """In print, where a letter that LaTeX lacks is its code."""
    return len(text) + 8 * escape(text).count("{[}U+")


def _letters(table: Table, key: str) -> int:
    """A column's width. Its title, and text that is long, wrap within it."""
    cells = [row[key] for row in (*table.body.values(), *table.foot.values()) if key in row]
    longest = max(max([len(c.text), *(int(0.8 * len(x)) for x in c.below)]) for c in cells)
    word = max(map(len, table.heads[key].split()), default=0)
    return (
        min(max(longest, min(word, 16), min(len(table.heads[key]) // 3, 16)), _NAME_LINE) + _BETWEEN
    )


def _side_by_side(table: Table) -> Iterator[dict[str, int]]:
    """The columns with their widths, in parts that each fit across a page."""
    part: dict[str, int] = {}
    room = _ROW_LETTERS - min(max(map(_length, [*table.body, *table.foot])), _NAME_LINE)
    for key in table.heads:
        if sum(part.values()) + (width := _letters(table, key)) > room:
            yield part
            part = {}
        part[key] = width
    yield part


def _wrapped(text: str, letters: int, align: str = "centering") -> str:
    if _length(text) <= letters:
        return _number(text)
    return rf"\parbox[t]{{{letters / 2:g}em}}{{\{align} {_name(text)}\strut}}"


def _row(name: str, cells: Mapping[str, Cell], widths: Mapping[str, int]) -> list[str]:
    own = [cells.get(key, Cell("")) for key in widths]
    texts = (
        _wrapped(cell.text, width - _BETWEEN)
        for cell, width in zip(own, widths.values(), strict=True)
    )
    first = [
        rf"\textbf{{\boldmath{{}}{x}}}" if c.bold else x for c, x in zip(own, texts, strict=True)
    ]
    lines = [[_wrapped(name, _NAME_LINE, "raggedright"), *first]]
    for depth in range(max(len(cell.below) for cell in own)):
        small = (cell.below[depth : depth + 1] for cell in own)
        lines.append(["", *(rf"{{\scriptsize {_number(x[0])}}}" if x else "" for x in small)])
    lines[0][0] = r"\rule{0pt}{2.5ex}" + lines[0][0]  # A little room above each method.
    return [" & ".join(line) + r" \\" for line in lines]


def _pages(table: Table, widths: Mapping[str, int]) -> Iterator[list[str]]:
    """The body, in parts that each fit down a page."""
    lines: list[str] = []
    heads = (
        min(_length(table.heads[k]), _MOST_CHARACTERS) // (w - 4)
        for k, w in widths.items()
        if w > 4
    )
    height = top = max(heads, default=0)
    for name, cells in table.body.items():
        if not cells.keys() & widths.keys():
            continue
        if height > _PAGE_LINES and lines:
            yield lines
            lines, height = [], top
        lines += (own := _row(name, cells, widths))
        longest = max(_length(name), *(len(cell.text) for cell in cells.values()))
        height += len(own) + min(longest, _MOST_CHARACTERS) // (_NAME_LINE - 4)
    yield lines


def _floats(table: Table) -> Iterator[str]:
    parts = [(own, body) for own in _side_by_side(table) for body in _pages(table, own)]
    for number, (widths, body) in enumerate(parts, 1):
        heads = {key: Cell(table.heads[key]) for key in widths}
        foot = [
            line
            for name, cells in table.foot.items()
            if cells.keys() & widths.keys()
            for line in _row(name, cells, widths)
        ]
        label = f"tab:musik-{table.name.replace('_', '-')}" + f"-{number}" * (number > 1)
        caption = "Continued." if number > 1 else escape(table.caption[: 5 * _MOST_CHARACTERS])
        lines = [
            r"\begin{table}[htbp]\centering\small\setlength{\tabcolsep}{4pt}",
            rf"\caption{{{caption}}}\label{{{label}}}\smallskip",
            rf"\begin{{tabular}}{{l{'c' * len(widths)}}}",
            *[r"\hline", *_row("Method", heads, widths), r"\hline", *body, r"\hline"],
            *[*foot, r"\hline"] * bool(foot),
            r"\end{tabular}",
            r"\end{table}",
        ]
        yield "\n".join(lines)


def document(tables: Iterable[Table]) -> str:
    """The whole file."""
    floats = [
        "\\clearpage\n" * (number % 10 == 9) + text  # LaTeX can hold back only so many.
        for number, text in enumerate(text for table in tables for text in _floats(table))
    ]
    return "\n".join([_OPENING, "\n\n".join(floats) or "No trial has a return.", "\\musikend\n"])
