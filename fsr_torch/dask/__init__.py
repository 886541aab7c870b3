"""Rasters and volumes beyond memory, on Dask. It needs the `dask` extra."""

try:
    from fsr_torch.dask.function import upscale
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"large rasters need {error.name}; install the dask extra, as with `pip install '.[dask]'`",
        name=error.name,
    ) from error

__all__ = ["upscale"]
