"""Keeping passwords, keys and tokens out of all that is written or said.

A secret is known by the name that it stands under, or by its form. A mark takes its place. The mark
is a slow hash, so two secrets still make two trials, and one secret always makes the same.
"""

import contextlib
import functools
import hashlib
import json
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO, Any
from urllib.parse import quote, quote_plus, unquote

from musik.errors import InputError, MusikError

_MARK = re.compile(r"<secret-[0-9a-f]{12}>")
_SCRYPT: dict[str, Any] = {"n": 2**15, "r": 8, "p": 1, "maxmem": 2**26}  # 32 MiB for each guess.
_SHORTEST = 4  # Text is not searched for less: hiding each "3" would only show what the secret is.
_WORD = 8  # A shorter secret is hidden only where it is a whole word.
_HEAD = 12  # This much of a secret is hidden too, since a message may cut a long one short.

# These are matched against a name's words, in lower case and joined by "_".
_ALWAYS = re.compile(
    r"(pass_?(word|wd|phrase|code)s?|secrets?|token|credentials?|authori[sz]ation|bearer"
    r"|(api|access|secret|private|auth|account|licen[cs]e|subscription)_?keys?)$"
)
_IF_TEXT = re.compile(r"(^|_)(pass|pwd?|auth|creds|cookies?)$|pass(word|wd)|api_?key")
_IF_RANDOM = re.compile(r"(keys?|tokens?|secrets?|auth|signature|sig|session|pat)(_|$)")
_NEVER = re.compile(
    r"^(n|num|max|min)_|(^|_)per_|(^|_)(pad|eos|bos|unk|sep|cls|mask|start|stop|end)_token$"
    r"|_(file|path|dir|var|name)$"
    r"|(^|_)(state|obs|observation|info|reward|action|goal|image|mask|sort|group|cache)_keys?$"
)

_SCHEME = r"(?i:bearer|basic|token) +"
_URL_PASSWORD = re.compile(r"://[^\s/:]*:(?P<secret>[^\s/]+|(?!\d+/)[^\s@]+)@")
_FORMS = [
    re.compile(r"(?P<secret>-----BEGIN [A-Z ]*PRIVATE KEY-----.*)", re.DOTALL),
    _URL_PASSWORD,
    re.compile(r"^[\w.-]+:(?P<secret>[^\s/]+)@\w"),
    re.compile(r"://(?P<secret>(?=[\w-]*\d)[\w-]{16,}):?@"),
    re.compile(r"\b(?i:bearer) +(?P<secret>[\w.~+/=-]{6,})"),
    re.compile(r"(?:hooks\.slack\.com/services|discord\.com/api/webhooks)/(?P<secret>[\w/-]+)"),
    re.compile(
        r"(?<![\w-])(?P<secret>(?:sk-|[sr]k_(?:live|test)_|glpat-|xox[abeprs]-|github_pat_|AIza)"
        r"[\w-]{12,}|(?:hf|gh[opsur])_[A-Za-z0-9]{20,}|A[KS]IA[A-Z0-9]{16}"
        r"|eyJ[\w-]{8,}\.[\w-]{8,}\.[\w-]*)"
    ),
]
# As in a query, a connection string, a header, JSON or a command line.
_NAMED = re.compile(
    r"""(?<![\w.-])(?P<name>--[\w-]+(?= +[^\s=-])|[\w.-]+(?=["']? *=|["']:|: ))["']? *[=:]? *"""
    rf"""(?=(?:{_SCHEME})?(?:(?P<quote>["'])|(?P<brace>\{{(?!["'])))?"""
    r"""(?P<secret>(?(quote)(?:(?!(?P=quote)).)+|(?(brace)[^}]+|[^\s&;"'{\[]{1,4096}))))"""
)

_hidden: list[str] = []


@functools.cache
def _mark(secret: str) -> str:
    """The salt is fixed, as a trial has one id in every folder and on every machine."""
    digest = hashlib.scrypt(secret.encode(errors="replace"), salt=b"musik", dklen=6, **_SCRYPT)
    return f"<secret-{digest.hex()}>"


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(item)
    else:
        yield value


def _looks_random(text: str) -> bool:
    """Unlike a word, a phrase, a path or a name in snake case."""
    if re.search(r"\s|^[./~]|://", text) or len(text) < _WORD:
        return False
    mixed = re.search(r"\d", text) and re.search(r"[A-Za-z]", text)
    return bool(
        mixed or (len(text) >= _HEAD and not re.fullmatch(r"[a-z]{1,15}([_.][a-z]+)*", text))
    )


def names_secret(name: str, value: object) -> bool:
    """Whether ``value`` is a secret, given that it is called ``name``.

    Under a name such as ``password`` or ``hf_token``, any text or whole number is. Under one such
    as ``key``, which has other uses, only text that looks like a credential is.
    """
    words = "_".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)).lower()
    if _NEVER.search(words):
        return False
    if _ALWAYS.search(words):
        return any(x != "" and not isinstance(x, bool | float | None) for x in _leaves(value))
    texts = (x for x in _leaves(value) if isinstance(x, str) and x)
    if _IF_TEXT.search(words):
        return any(texts)
    return bool(_IF_RANDOM.search(words)) and any(map(_looks_random, texts))


def _in_text(text: str, hide: Callable[[Any], str]) -> str:
    found = [match for form in _FORMS for match in form.finditer(text)]
    found += [m for m in _NAMED.finditer(text) if names_secret(m["name"], m["secret"])]
    parts, done = [], 0
    for start, end in sorted((m.span("secret") for m in found), key=lambda s: (s[0], -s[1])):
        if end > done and not _MARK.search(secret := text[max(start, done) : end]):
            parts += [text[done:start], hide(secret)]
            done = end
    return "".join(parts) + text[done:]


def _replaced(name: object, value: Any, hide: Callable[[Any], str]) -> Any:
    """``value``, which is called ``name``, with each secret as ``hide`` gives it."""
    if isinstance(value, str) and _MARK.fullmatch(value):
        return value
    if isinstance(name, str) and names_secret(name, value):
        return hide(value)
    if isinstance(value, Mapping):
        return {key: _replaced(key, item, hide) for key, item in value.items()}
    if isinstance(value, list | tuple):
        # A flag stands before its value, as does a name in a list of pairs, such as headers.
        before = r"[\w-]+" if name == "" and len(value) == 2 else r"-[\w-]+"
        names = [x if isinstance(x, str) and re.fullmatch(before, x) else "" for x in value]
        items = (_replaced(*pair, hide) for pair in zip(["", *names], value, strict=False))
        return list(items) if isinstance(value, list) else tuple(items)
    return _in_text(value, hide) if isinstance(value, str) else value


def _mark_of(secret: Any) -> str:
    return _mark(secret if isinstance(secret, str) else json.dumps(secret, sort_keys=True))


def redact(values: Mapping[str, Any]) -> dict[str, Any]:
    """JSON's ``values`` with a mark for each secret, at any depth. Doing it twice does no more."""
    return _replaced(None, values, _mark_of)


def redact_words(words: Iterable[str]) -> list[str]:
    """The words of a command, with a mark for each secret."""

    def redacted(word: str) -> str:
        flag, name, value = re.split(r"^(--[\w-]+=|)([\w.-]+=|)", word, maxsplit=1)[1:]
        return flag + name + _replaced(name, value, _mark_of)

    return list(map(redacted, words))


def secrets_in(values: Mapping[str, Any]) -> list[str]:
    """The text of each secret that :func:`redact` would replace."""
    found: list[Any] = []

    def note(secret: Any) -> str:
        found.append(secret)
        return ""

    _replaced(None, values, note)
    texts = [str(x) for x in _leaves(found) if isinstance(x, str | int) and x is not bool(x)]
    bare = [re.sub(f"^{_SCHEME}", "", text) for text in texts]
    return list(filter(None, dict.fromkeys([*texts, *bare])))


def marks_in(values: Mapping[str, Any]) -> list[str]:
    """The names of the values that hold a mark. One within a table is called ``outer.inner``."""
    names = []
    for name, value in values.items():
        if isinstance(value, Mapping):
            names += [f"{name}.{inner}" for inner in marks_in(value)]
        elif any(isinstance(x, str) and _MARK.search(x) for x in _leaves(value)):
            names.append(name)
    return names


def refuse_marks(values: Mapping[str, Any], flag: str = "--env-arg") -> None:
    """Ask for the secrets that ``values`` lack, which ``flag`` gives. A mark is no use to code."""
    if names := [name for name, value in values.items() if marks_in({name: value})]:
        raise InputError(
            f"{', '.join(names)}: a secret is kept in no file, so it must be given again: "
            + " ".join(f"{flag} {name}=VALUE" for name in names)
        )


@functools.lru_cache(maxsize=64)
def _spellings(secrets: frozenset[str]) -> tuple[re.Pattern[str], dict[str, str]]:
    """What finds the start of a secret, and the secret for each way that it may be written."""
    spellings = {}
    for secret in sorted(secrets):
        quoted = quote(secret, safe="", errors="replace"), quote_plus(secret, errors="replace")
        escaped = repr(secret)[1:-1], json.dumps(secret)[1:-1]
        for text in (unquote(secret), " ".join(secret.split()), *quoted, *escaped, secret):
            if min(len(text), len(secret)) >= _SHORTEST:
                spellings[text] = secret
    heads = [
        re.escape(text[:_HEAD]) if len(text) >= _WORD else rf"(?<!\w){re.escape(text)}(?!\w)"
        for text in spellings
    ]
    return re.compile(f"(?!{_MARK.pattern[1:]})(?:{'|'.join(heads) or '(?!)'})"), spellings


def _shared(one: str, other: str) -> int:
    return len(os.path.commonprefix([one, other]))  # noqa: RUF071 (they are no paths)


def scrub(text: str, secrets: Iterable[str] = (), *, unfinished: bool = False) -> str:
    """``text`` with a mark for each of ``secrets``, and for those that :func:`hiding` was given.

    If it is ``unfinished``, a secret that it ends within is left until the rest has come.
    """
    if not (known := frozenset((*secrets, *_hidden))):
        return text
    (head, spellings), parts, done = _spellings(known), [], 0
    while found := head.search(text, done):
        at = found.start()
        shared = {s: _shared(s, text[at : at + len(s)]) for s in spellings}
        best = max(shared, key=lambda s: (shared[s], -len(s)))
        if unfinished and any(at + n == len(text) and n < len(s) for s, n in shared.items()):
            break
        parts += [text[done:at], _mark(spellings[best])]
        done = at + shared[best]

    def password(match: re.Match[str]) -> str:  # Here even a short one is known for what it is.
        secret = match["secret"]
        return (
            match[0].replace(f":{secret}@", f":{_mark(secret)}@") if secret in known else match[0]
        )

    return _URL_PASSWORD.sub(password, "".join(parts) + text[done:])


def append_scrubbed(file: IO[bytes], text: bytes) -> None:
    """Add to a ``file`` that is open as ``a+b``. A secret may have begun in its last part."""
    if _hidden:
        longest = max(map(len, _spellings(frozenset(_hidden))[1]), default=0)
        start = file.seek(max(file.seek(0, os.SEEK_END) - 4 * longest, 0))  # 4 bytes a character.
        whole = (file.read() + text).decode(errors="surrogateescape")
        text = scrub(whole, unfinished=True).encode(errors="surrogateescape")
        file.truncate(start)
    file.write(text)


def _scrub_record(record: logging.LogRecord) -> bool:
    if _hidden:
        record.msg, record.args = scrub(record.getMessage()), None
    return True


@contextlib.contextmanager
def hiding(secrets: Iterable[str]) -> Iterator[None]:
    """Keep ``secrets`` out of the block's log, its errors, and all that it scrubs."""
    logging.getLogger("musik").addFilter(_scrub_record)
    _hidden.extend(added := list(secrets))
    try:
        yield
    except MusikError as error:
        error.args = tuple(scrub(x) if isinstance(x, str) else x for x in error.args)
        raise
    finally:
        for secret in added:
            _hidden.remove(secret)
