"""The regressions behind dynamic programming, PSDP and LSVI."""
