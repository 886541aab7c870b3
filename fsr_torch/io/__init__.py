"""Picture and kernel files, for the command line."""
