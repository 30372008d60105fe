"""Stored rows: loading and choosing them, and saying which method and problem each is of."""
