"""Train and evaluate the networks. See docs/training.md."""
