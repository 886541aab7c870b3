"""The ways to solve for x, one to a file. choice.py picks among them."""
