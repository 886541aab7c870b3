"""The kernels for NVIDIA's GPUs, each beside the code that launches it.

They read a blur's taps in every call and keep nothing, so no edit goes unseen, and streams cannot race. They
sum in float32 in a fixed order, without atomics or TF32.
"""
