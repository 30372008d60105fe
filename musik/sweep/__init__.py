"""Specs, their trials, the driver that runs them, and the store that keeps the results."""
