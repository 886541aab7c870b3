"""A periodic blur's products in Triton. They are loaded only with FSR_NATIVE=triton."""
