"""Searching an algorithm's settings on tuning seeds, and running the winner on the report seeds."""
