"""The closed-form solve: as an autograd Function, a function and a layer."""
