"""The operators A and the transforms T, as modules. The rest of the package asks interface.py about them."""
