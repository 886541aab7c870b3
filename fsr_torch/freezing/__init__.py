"""Layers and networks as plain convolutions, for inference engines."""
