"""The release number, and the versions of the packages that results depend on."""

from collections.abc import Callable, Collection
from functools import cache

VERSION = "0.5.0"
_ALWAYS = ("musik", "numpy", "scipy", "torch", "gymnasium", "ray")
# These are listed only where they are installed.
_EXTRAS = ("bsuite", "minigrid", "sb3_contrib", "stable_baselines3")
Needed = dict[str, tuple[str, ...]]


def version_probe() -> Callable[[], dict[str, str]]:
    """A function that lists the versions. Being local, it runs on nodes without MusIK."""

    def probe() -> dict[str, str]:
        import importlib.metadata

        versions: dict[str, str] = {}
        for name in (*_ALWAYS, *_EXTRAS):
            try:
                if name == "musik":
                    versions[name] = importlib.import_module("musik.version").VERSION
                else:  # CPU and CUDA builds of one torch release may share a cluster.
                    versions[name] = importlib.metadata.version(name).partition("+")[0]
            except ImportError:
                if name in _ALWAYS:
                    versions[name] = "missing"
        return versions

    return probe


@cache
def package_versions() -> dict[str, str]:
    """The versions in this process."""
    return version_probe()()


def needed_versions(used: Collection[str]) -> Needed:
    """What a node may have of each package. It may lack an extra that is not ``used``."""
    return {
        name: (version,) if name in _ALWAYS or name in used else (version, "missing")
        for name, version in package_versions().items()
    }


def version_gaps(found: dict[str, str], needed: Needed) -> str:
    """How a node's versions fall short of the driver's, or nothing."""
    theirs = dict.fromkeys(needed, "missing") | found
    gaps = [name for name, accepted in needed.items() if theirs[name] not in accepted]
    return ", ".join(f"{name} {theirs[name]} (the driver has {needed[name][0]})" for name in gaps)
