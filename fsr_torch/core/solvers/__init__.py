"""The one problem, and the eight ways to solve it, one to a file. choice.py picks among them."""
