"""The derivative rules, and the way through `torch.compile` and `vmap`."""
