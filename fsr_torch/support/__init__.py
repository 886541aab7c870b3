"""Checks, caches, precision and torch's versions: what every other folder may use."""
