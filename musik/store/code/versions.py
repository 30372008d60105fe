"""``versions.json``: the versions of each problem and algorithm that a folder has rows of."""

from dataclasses import asdict, dataclass, field
from typing import Any

from musik.errors import InputError
from musik.store.folder import VERSIONS, Store


@dataclass
class Version:
    """One version of a problem or of an algorithm.

    Attributes:
        subject: Which problem or algorithm, as canonical JSON.
        parts: A digest of each piece of its code, and of what that reads as it starts.
        inputs: A digest of each file and variable that its trials have read.
        folder: The current folder at that time.
        passages: Episodes of a problem that no finished trial holds, as JSON.
        used: When a sweep last found it to be today's version, as a Unix time.
        kept: Each edit that the user declared harmless: its time, what changed, and the old parts.
    """

    subject: str
    parts: dict[str, str | None]
    inputs: dict[str, str | None] = field(default_factory=dict)
    folder: str = ""
    passages: list[Any] = field(default_factory=list)
    used: float = 0.0
    kept: list[dict[str, Any]] = field(default_factory=list)


@dataclass
class Register:
    """The file's content.

    Attributes:
        versions: By label.
        marks: For a problem's and an algorithm's label, what their trials' ``config`` has of them.
        adopted: The two labels of each row that an earlier release wrote without any, if known.
    """

    versions: dict[str, Version] = field(default_factory=dict)
    marks: dict[str, dict[str, str]] = field(default_factory=dict)
    adopted: dict[str, list[str | None]] = field(default_factory=dict)

    @classmethod
    def read(cls, store: Store) -> "Register":
        """An empty one, if the folder has none."""
        content = store.read_json(VERSIONS) or {}
        try:
            versions = {label: Version(**x) for label, x in content.get("versions", {}).items()}
        except (TypeError, AttributeError):
            raise InputError(f"{store.path / VERSIONS} is damaged; restore it") from None
        return cls(versions, content.get("marks", {}), content.get("adopted", {}))

    def write(self, store: Store) -> None:
        """Replace the file."""
        store.write_json(VERSIONS, asdict(self))


def last_used(store: Store) -> dict[str, float]:
    """When a sweep last found each label to be today's version, as a Unix time."""
    return {label: version.used for label, version in Register.read(store).versions.items()}
