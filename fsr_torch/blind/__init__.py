"""Estimate the blur from the picture."""
