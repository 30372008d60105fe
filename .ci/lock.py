"""Write the installed versions to two lock files: what users run, and what only development needs.

Torch's CUDA libraries are left out, as they differ from platform to platform.
"""

import re
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parent.parent
_BY_PLATFORM = re.compile("nvidia-|cuda-|triton")
_HEADER = "# Exact versions, for Python 3.11, of {}. `make lock` rewrites this file."


def closure(needs: list[str]) -> set[str]:
    """The installed packages that ``needs`` bring with them."""
    found: set[tuple[str, str]] = set()
    queue = [(need, "") for need in needs]
    for text, within in queue:
        need = Requirement(text)
        name = canonicalize_name(need.name)
        applies = need.marker is None or need.marker.evaluate({"extra": within})
        if applies and name != "musik" and not _BY_PLATFORM.match(name):
            new = {(name, extra) for extra in ("", *need.extras)} - found
            queue += [(each, extra) for _, extra in new for each in metadata.requires(name) or ()]
            found |= new
    return {name for name, _ in found}


def write(file: str, holds: str, names: set[str]) -> None:
    """Pin ``names`` in ``file``."""
    packages = map(metadata.distribution, sorted(names))
    pins = (f"{each.name}=={each.version.removesuffix('+cpu')}" for each in packages)
    (ROOT / file).write_text("\n".join([_HEADER.format(holds), *pins, ""]))


if __name__ == "__main__":
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    tools = closure(extras.pop("dev"))
    used = closure(
        [need for needs in (project["dependencies"], *extras.values()) for need in needs]
    )
    unpinned = {"setuptools"}  # Each environment comes with its own.
    write("requirements.lock", "what MusIK and its extras need", used - unpinned)
    write("requirements-dev.lock", "the tools for development", tools - used - unpinned)
