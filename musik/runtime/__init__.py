"""Where work runs: in this process, or on Ray. Only the ``ray_*`` modules import Ray."""
