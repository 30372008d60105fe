"""What exists only to open the files of earlier releases. Importing it registers their records."""

from musik.store.legacy import baselines, online, tuned  # noqa: F401
