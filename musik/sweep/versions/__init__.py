"""The versions of a trial's problem and algorithm, and whether old rows are of today's."""
