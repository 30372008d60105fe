"""DataFrame in, axes or figure out. Nothing here touches pyplot, so it needs no display."""
