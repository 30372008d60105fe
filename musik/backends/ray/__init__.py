"""The Ray backend. Nothing outside this package imports Ray."""
