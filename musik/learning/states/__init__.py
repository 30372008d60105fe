"""From codes and the moves between them to discrete states. Nothing here sees an observation."""
