"""Networks that supply the prior, and their weights."""
