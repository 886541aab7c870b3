"""The degradations A, as modules. The rest of the package asks interface.py about them."""
