"""Keys and passwords that a user's source spells out. A folder keeps that source without them."""

import ast
import contextlib
from collections.abc import Iterator

from musik import redaction

_SHORTEST = 8  # With these limits, a puzzle's `secret = "1011"` or `token = "red"` is none.


def _named(node: ast.AST) -> Iterator[tuple[str, ast.AST | None]]:
    match node:
        case ast.Assign(targets=[target, *_], value=value) | ast.AnnAssign(target, _, value):
            yield ast.unparse(target), value
        case ast.keyword(arg=str(name), value=value):
            yield name, value
        case ast.Dict(keys=keys, values=items):
            yield from zip((str(getattr(key, "value", "")) for key in keys), items, strict=True)
        case ast.arguments():
            names = [each.arg for each in (*node.posonlyargs, *node.args)]
            yield from zip(reversed(names), reversed(node.defaults), strict=False)
            yield from zip((each.arg for each in node.kwonlyargs), node.kw_defaults, strict=True)
        case ast.Call(args=given):
            yield from (("", each) for each in given)


def texts(source: bytes) -> list[dict[str, str]]:
    """Each string that is written in ``source``, under the name that it is given there."""
    with contextlib.suppress(SyntaxError, ValueError):
        pairs = (pair for node in ast.walk(ast.parse(source)) for pair in _named(node))
        written = ((name, x.value) for name, x in pairs if isinstance(x, ast.Constant))
        return [{name: text} for name, text in written if isinstance(text, str)]
    return []


def scrubbed(content: bytes, is_source: bool = True) -> bytes:
    """With a mark for each of its own secrets, and for each of the sweep's."""
    found = redaction.secrets_in({"": texts(content)}) if is_source else []
    own = [x for x in found if len(x) >= _SHORTEST and not (x.isalpha() or x.isdigit())]
    text = redaction.scrub(content.decode(errors="surrogateescape"), own)
    return text.encode(errors="surrogateescape")
