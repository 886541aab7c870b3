"""From several frames to one picture."""
