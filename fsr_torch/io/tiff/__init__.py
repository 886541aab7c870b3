"""TIFF, through tifffile, with GeoTIFF's, ImageJ's and OME's metadata."""
