"""``versions.json``: the versions of each problem and algorithm that a folder has rows of."""

from musik.store.folder import Store


def last_used(store: Store) -> dict[str, float]:
    """When a sweep last found each label to be today's version, as a Unix time."""
    versions = (store.read_json("versions.json") or {}).get("versions", {})
    return {label: version["used"] for label, version in versions.items()}
