"""One snapshot of a user's code, and a fresh copy of it for each trial."""
