"""``python -m musik`` is the ``musik`` command."""

from musik.cli import main

raise SystemExit(main())
