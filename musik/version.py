"""The release number, and the versions of the packages that results depend on."""

from collections.abc import Callable
from functools import cache

VERSION = "0.2.0"


def version_probe() -> Callable[[], dict[str, str]]:
    """A function that lists the versions. Being local, it runs on nodes without MusIK."""

    def probe() -> dict[str, str]:
        import importlib.metadata

        versions: dict[str, str] = {}
        for name in ("musik", "numpy", "scipy", "torch", "gymnasium", "ray"):
            try:
                if name == "musik":
                    versions[name] = importlib.import_module("musik.version").VERSION
                else:  # CPU and CUDA builds of one torch release may share a cluster.
                    versions[name] = importlib.metadata.version(name).partition("+")[0]
            except ImportError:
                versions[name] = "missing"
        return versions

    return probe


@cache
def package_versions() -> dict[str, str]:
    """The versions in this process."""
    return version_probe()()
