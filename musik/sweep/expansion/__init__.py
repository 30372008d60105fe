"""From a spec to its trials, with every check that comes before they run."""
