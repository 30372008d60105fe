"""The result store: a folder with a Parquet file per trial. docs/results.md gives its layout."""

import contextlib
import json
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from musik.errors import InputError, MusikError
from musik.store import lock, ownership
from musik.store.files import atomic
from musik.store.legacy import plain_secrets
from musik.store.schema import SCHEMAS, Row, migrate, schema_of
from musik.version import package_versions

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 4
VERSIONS = "versions.json"
_LABELS, _TRACE = ("problem_version", "algorithm_version"), "musik-trace"
# A file without rows, so that a table can be read from the start. Its name sorts first, since
# Parquet readers take a folder's columns from its first file, and older files lack some.
_COLUMNS = "0-columns"
_ALWAYS_WRITTEN = ("store.json", "plan.json", "progress.json", VERSIONS, ".lock", ".lease")
_STATUS = ["trial_id", "status", "solved", "search", "stage", "config", "mean_return"]
_STATUS += ["score", "area"]
_NAMED = 5  # Files that one message lists.
_MERGED = 64  # Files at a time. Thousands of one-row tables are slow to hold.
_READERS = min(os.cpu_count() or 1, 4)
log = logging.getLogger("musik")


class Status(NamedTuple):
    """What the driver needs to know of a stored trial. In a search for settings, its row too."""

    ok: bool
    solved: bool | None
    searched: Row | None = None

    @classmethod
    def of(cls, row: Row) -> "Status":
        return cls(row["status"] == "ok", row["solved"], row if row["search"] else None)


def _for_pandas(name: str) -> str:
    """Has pandas read booleans as nullable ones. With a null, they would be Python objects."""
    columns = [
        {"name": field.name, "field_name": field.name, "pandas_type": "bool", "metadata": None}
        | {"numpy_type": "boolean"}
        for field in SCHEMAS[name]
        if field.type == pa.bool_()
    ]
    return json.dumps({"index_columns": [], "column_indexes": [], "columns": columns})


def table_file(
    name: str, stem: str, rows: Sequence[Row], trace: Sequence[Any] = ()
) -> dict[str, bytes]:
    """A file of the table ``name``, for :meth:`Store.write`. Workers make these for the driver."""
    about = json.dumps({"format_version": FORMAT, "package_versions": package_versions()})
    metadata = {"musik": about, "pandas": _for_pandas(name)}
    metadata |= {_TRACE: json.dumps(trace)} if trace else {}
    table = pa.Table.from_pylist(list(rows), SCHEMAS[name].with_metadata(metadata))
    file = pa.BufferOutputStream()
    # Packing a lone row makes its file larger, and more than twice as slow to read.
    packing = {"compression": "zstd" if len(rows) > 1 else "none", "use_dictionary": len(rows) > 1}
    pq.write_table(table, file, write_statistics=False, write_page_checksum=True, **packing)
    return {f"{name}/{stem}.parquet": file.getvalue().to_pybytes()}


def trace_of(table: pa.Table) -> list[Any]:
    """The episodes that were kept with a trial's row, from what :meth:`Store.scan` gave for it."""
    return json.loads((table.schema.metadata or {}).get(_TRACE.encode(), "[]"))


def _with_labels(table: pa.Table, adopted: Mapping[str, Sequence[str | None]]) -> pa.Table:
    """Rows of earlier releases, with the versions that a later sweep has found them to be of."""
    places = pc.index_in(table["trial_id"], pa.array(list(adopted), pa.string()))
    for side, name in enumerate(_LABELS):
        if name in table.column_names:
            found = pa.array([own[side] for own in adopted.values()], pa.string()).take(places)
            filled = pc.coalesce(table[name], found)
            table = table.set_column(table.column_names.index(name), name, filled)
    return table


def _format(file: pq.ParquetFile) -> int:
    """0 for one that another program has saved again."""
    about = (file.metadata.metadata or {}).get(b"musik", "{}")
    return json.loads(about).get("format_version", 0)


def _read(
    name: str, schema: pa.Schema, columns: list[str] | None, min_rows: int, file: Path
) -> list[tuple[Path, pa.Table | None]]:
    """What :meth:`Store.scan` gives for one file: nothing, if it is gone, short or a user's."""
    try:
        content = pa.BufferReader(file.read_bytes())
    except (FileNotFoundError, IsADirectoryError):
        return []
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    try:
        opened = pq.ParquetFile(content, page_checksum_verification=True)
        if not (ownership.is_trial_id(file.stem) or "trial_id" in opened.schema_arrow.names):
            return []
        if min_rows and opened.metadata.num_rows < min_rows:
            return []
        if name == "trials" and _format(opened) <= plain_secrets.LAST_FORMAT:
            rows = plain_secrets.redacted(opened.read(use_threads=False))
        else:
            rows = opened.read(columns, use_threads=False)
        return [(file, migrate(name, rows, schema))]
    except (pa.ArrowException, OSError, KeyError, ValueError):
        return [(file, None)]


def _first_of_each(file: Path, table: pa.Table, taken: set[str]) -> pa.Table:
    """Without the trials that count from another file. ``taken`` gains those that remain."""
    ids = set(table["trial_id"].to_pylist())
    own = (ids - taken) | (ids & {file.stem})
    taken |= own
    return table if own == ids else table.filter(pc.is_in(table["trial_id"], pa.array(own, "str")))


class Store:
    """Anyone may read a store at any moment. Only the holder of :meth:`writing` changes it."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(os.path.expanduser(path))

    def read_json(self, name: str) -> dict[str, Any] | None:
        """The object in ``name``, or None if there is no such file of MusIK's."""
        value = self._json(name)
        return value if ownership.holds_own(name, value) else None

    def _json(self, name: str) -> Any:
        try:
            return json.loads((self.path / name).read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(
                f"cannot read {self.path / name}: {error}; restore or delete it"
            ) from None

    def write_json(self, name: str, value: dict[str, Any]) -> None:
        """Replace ``name`` atomically."""
        self.write({name: json.dumps(value, indent=1).encode() + b"\n"})

    def _marker(self) -> dict[str, Any] | None:
        marker = self._json("store.json")  # A later format may have other keys.
        if not isinstance(marker, dict) or "format_version" not in marker:
            return None
        version = marker["format_version"]
        if not isinstance(version, int) or version > FORMAT:
            raise InputError(
                f"{self.path} has store format {version}, and this MusIK reads formats up to "
                f"{FORMAT}; upgrade MusIK. Nothing in it was changed"
            )
        return marker

    def exists(self) -> bool:
        """Whether the folder is a store. One in a newer format is refused."""
        marks = [self.path / "trials" / f"{stem}.parquet" for stem in (_COLUMNS, "schema")]
        return self._marker() is not None or any(map(os.path.exists, marks))

    @classmethod
    def open(cls, path: str | PathLike[str]) -> "Store":
        """An existing store."""
        store = cls(path)
        if not store.exists():
            raise InputError(
                f"{store.path} is not a MusIK results folder (the --out of a run or sweep)"
            )
        return store

    def in_use(self) -> bool:
        """Whether a driver is writing here."""
        return lock.is_held(self.path)

    @contextlib.contextmanager
    def writing(self, *names: str) -> Iterator["Store"]:
        """Create the store if need be, and keep other drivers out of it.

        It is refused at once if a user's file is in the way of its own, or of one of ``names``.
        """
        with contextlib.ExitStack() as stack:
            try:
                self._claim(names)
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(lock.held(self.path))
                self._prepare()
            except (OSError, MusikError) as error:
                cause = (
                    f"cannot use {self.path}: {error.strerror}"
                    if isinstance(error, OSError)
                    else error
                )
                raise InputError(f"out: {cause}") from None
            yield self

    def _claim(self, names: Iterable[str]) -> None:
        if self.exists():
            others = [
                file
                for name in SCHEMAS
                if (file := self.path / name / f"{_COLUMNS}.parquet").is_file()
                and not _read(name, SCHEMAS[name], None, 0, file)
            ]
        else:  # They would be taken for its rows.
            others = [file for name in SCHEMAS for file in self._files(name)]
        if others:
            raise ownership.refusal(others[:_NAMED])
        ownership.claim(self.path, [*_ALWAYS_WRITTEN, *names], ownership.FOLDERS)

    def _prepare(self) -> None:
        for leftover in list(ownership.unfinished(self.path)):
            leftover.unlink(missing_ok=True)
        used = (self._marker() or {}).get("package_versions", [])
        if package_versions() not in used:
            used.append(package_versions())
        self.write_json("store.json", {"format_version": FORMAT, "package_versions": used})
        for name in SCHEMAS:
            self.write_rows(name, _COLUMNS, [])

    def write(self, files: Mapping[str, bytes]) -> None:
        """Write each of ``files``, whole and in order, at its path within the folder."""
        ownership.claim(self.path, files)
        for name, content in files.items():
            with atomic(self.path / name) as file:
                file.write(content)

    def remove(self, name: str) -> None:
        """Delete the file ``name``, if it is there and is MusIK's."""
        ownership.remove(self.path, name)

    def write_rows(self, name: str, stem: str, rows: Sequence[Row]) -> None:
        """Write ``rows`` to one file of the table ``name``."""
        self.write(table_file(name, stem, rows))

    def _files(self, name: str) -> list[Path]:
        files = (f for f in (self.path / name).glob("*") if not f.name.startswith((".", "_")))
        return sorted(files, key=lambda file: file.name)

    def scan(
        self,
        name: str,
        columns: list[str] | None = None,
        min_rows: int = 0,
        wanted: Callable[[Path], bool] = bool,
    ) -> Iterator[tuple[Path, pa.Table | None]]:
        """Each file of the table ``name`` with its rows, or with None if it is damaged.

        A file with fewer than ``min_rows`` is passed over, at the cost of its footer alone. A trial
        comes once, however often its file was copied: from the file of its own name, if any. A file
        that is not ``wanted`` is not opened.
        """
        files = [file for file in self._files(name) if file.suffix.lower() == ".parquet"]
        keyed = columns and list(dict.fromkeys([*columns, "trial_id"]))
        read = partial(_read, name, schema_of(name, keyed), keyed, min_rows)
        taken, files = {file.stem for file in files}, list(filter(wanted, files))
        with ThreadPoolExecutor(_READERS) as pool:  # Arrow decodes without the GIL.
            for start in range(0, len(files), _MERGED):
                for found in pool.map(read, files[start : start + _MERGED]):
                    for file, table in found:
                        if table is not None:
                            table = _first_of_each(file, table, taken)
                            table = table if keyed == columns else table.select(columns)
                        yield file, table

    def table(self, name: str, columns: list[str] | None = None, *choice: Any) -> pa.Table:
        """All rows that :meth:`scan` gives. A damaged file, which may hide a seed, raises."""
        tables = [schema_of(name, columns).empty_table()]
        for number, (file, table) in enumerate(self.scan(name, columns, *choice), 1):
            if table is None:
                raise InputError(
                    f"{file} is damaged. Run the sweep again, which sets it aside and redoes that "
                    "trial, or remove it. The other results are intact"
                )
            tables.append(table)
            if number % _MERGED == 0:
                tables[-_MERGED:] = [pa.concat_tables(tables[-_MERGED:]).combine_chunks()]
        table = pa.concat_tables(tables).combine_chunks()
        if "trial_id" in table.column_names and set(_LABELS) & set(table.column_names):
            return _with_labels(table, (self.read_json(VERSIONS) or {}).get("adopted", {}))
        return table

    def frame(self, name: str, columns: list[str] | None = None, *choice: Any) -> "pd.DataFrame":
        """:meth:`table` as a DataFrame, whose ``solved`` is a nullable boolean."""
        table = self.table(name, columns, *choice)
        return table.replace_schema_metadata({"pandas": _for_pandas(name)}).to_pandas()

    def statuses(self, repair: bool) -> dict[str, Status]:
        """The trials that are whole. With ``repair``, damaged files move to ``damaged/``."""
        statuses: dict[str, Status] = {}
        damaged = []
        for name in SCHEMAS:
            for file, table in self.scan(name):
                if table is None:
                    damaged.append(file)
                elif name == "trials":
                    rows = table.select(_STATUS).to_pylist()
                    statuses |= {row["trial_id"]: Status.of(row) for row in rows}
        own = [file for file in damaged if ownership.is_trial_id(file.stem)]
        if repair and (others := [f for f in damaged if f not in own or f.is_symlink()]):
            raise ownership.refusal(others[:_NAMED])
        for file in own:
            statuses.pop(file.stem, None)
            if repair:
                self.set_aside(file)
        return statuses

    def set_aside(self, file: Path) -> None:
        """Move a file that cannot be read out of the way, keeping it."""
        ownership.claim(file.parent, [file.name])
        target = self.path / "damaged" / f"{file.parent.name}-{time.time_ns()}-{file.name}"
        try:
            target.parent.mkdir(exist_ok=True)
            file.rename(target)
        except OSError as error:
            raise MusikError(f"{file} is damaged and cannot be moved: {error.strerror}") from None
        log.warning("%s is damaged; it was moved to %s, and its work will be redone", file, target)
