"""The choices that the command line lists before torch is loaded."""

PADDINGS = ("circular", "reflect", "replicate", "zeros", "valid")
FILTER_NAMES = ("bicubic", "bilinear", "box", "lanczos", "gaussian")
SHIPPED = ("prior", "unrolled")
FOR_LIGHTS = ("sparse", "light")
"""The methods for stars, beads and stacks. They take one frame, and no mosaic."""
FOR_MOSAICS = "mosaic"
"""The shipped network that serves mosaics in place of "unrolled"."""
METHODS = ("l2", "gradient", "tv", "wavelet", *FOR_LIGHTS, *SHIPPED)
SUFFIXES = ("png", "jpg", "tif", "webp", "bmp", "npy", "nii", "gif", "hdr")
MOST_PIXELS, MOST_STREAMED_PIXELS = 250_000_000, 5_000_000_000
"""The default limits of a result that is held in memory, and of one that is written in tiles."""
