"""Picture, video and kernel files, for the command line and for training."""
