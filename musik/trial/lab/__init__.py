"""The Lab of a running trial: its jobs, its accounts, its environments and its checkpoints."""
