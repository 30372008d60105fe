"""Running again from a results folder: its sweeps, or its saved policies."""
