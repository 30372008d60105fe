"""The ready specs, which are the files of ``sweeps/`` and run by name from any folder."""

import os
from os import PathLike

from musik import shipped
from musik.errors import InputError, unknown


def names() -> list[str]:
    """Their names, in order."""
    return sorted(file.stem for file in shipped.folder("sweeps").glob("*.toml"))


def path(name: str) -> PathLike[str]:
    """The file of a ready spec."""
    return shipped.folder("sweeps") / f"{name}.toml"


def locate(spec: str | PathLike[str]) -> str | PathLike[str]:
    """The file to read. One of that name comes first; a folder, such as ``--out``, does not."""
    name = os.fspath(spec)
    if name in names() and (os.path.isdir(name) or not os.path.lexists(name)):
        return path(name)
    if not os.path.lexists(name) and name.replace("-", "_").isidentifier():
        raise InputError(f"No such file, and an {unknown('ready spec', name, names())}")
    return spec
