"""`fsr upscale`."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fsr_torch.cli.batch import Change
from fsr_torch.cli.messages import say
from fsr_torch.cli.options import Model, open_device, set_mu
from fsr_torch.io.kernels import write_kernel
from fsr_torch.io.picture import Picture
from fsr_torch.restore.blur.estimation import guess_blur, is_soft
from fsr_torch.restore.frames.sensor import Sensor
from fsr_torch.restore.function import upscale
from fsr_torch.restore.options import choose_prior
from fsr_torch.restore.pictures import upscale_labels, upscale_pages, with_mosaic


class Settings:
    """The options of `upscale` and `fuse`, checked and loaded once for all pictures."""

    def __init__(
        self,
        model: Model,
        method: str | None,
        weights: Path | None,
        luma: bool,
        tile: int | None,
        device: str,
        estimator: Path | None,
        kernel_file: Path | None,
        mu: float | None,
        mosaic: str | None,
    ) -> None:
        self.model = model
        self.mosaic = mosaic
        self._kernel_file = kernel_file
        where = open_device(device)
        if mosaic is not None and mosaic.lower() != "none":
            Sensor(mosaic)  # which checks it
        like = torch.empty([1] * (2 + len(model.scales)), device=where)

        @cache
        def prior_for(mosaic: bool) -> dict[str, Any]:
            """Only a file may say that it holds a mosaic, for which the default is another network."""
            prior = choose_prior(like, method and str(method), weights, mosaic)
            set_mu(prior, mu)
            return {"method" if isinstance(prior, str) else "weights": prior}

        self._prior_for = prior_for
        prior_for(False)  # a bad file of weights is told of before any work is done
        self._options: dict[str, Any] = {**model.rest, "tile": tile, "estimator": estimator, "progress": True}
        self._options["kernel"] = None if model.kernel is None else model.kernel.to(where)
        self.pages = partial(
            upscale_pages,
            noise=model.noise,
            luma=luma,
            volume=model.volume,
            corner=model.corner,
            device=where,
        )
        unstated = model.kernel is None and not any(model.rest[name] for name in ("blur", "filter"))
        self._hint = unstated and model.scales in [(s, s) for s in (1, 2, 3, 4)]
        self._kernels: list[Tensor] = []

    def run(self, function: Callable[..., Tensor], y: Tensor, one: Tensor, **options: Any) -> Tensor:
        """`function` of y, of which `one` is the picture that is enlarged."""
        scales = self.model.scales
        x = function(y, scales, **self._options, **self._prior_for("mosaic" in options), **options)
        if self._kernel_file is not None:
            self._kernels.append(guess_blur(one, scales, self._options["estimator"]).kernel[0])
            write_kernel(self._kernel_file, torch.cat(self._kernels))
        if self._hint and "mosaic" not in options and is_soft(one, int(scales[0])):
            say("this picture is softer than a plain reduction; try --blur auto")
            self._hint = False
        return x

    def upscale(self, y: Tensor, alpha: bool = False, **options: Any) -> Tensor:
        if not alpha:
            return self.run(upscale, y, y, **options)
        # A matte says little about the lens, and may well be sharper.
        plain: dict[str, Any] = {"blur": None, "align": "centre"} if self._options["blur"] == "auto" else {}
        with warnings.catch_warnings(action="ignore"):
            return upscale(y, self.model.scales, **self._options | plain, **self._prior_for(False), **options)


def change(settings: Settings) -> Change:
    def enlarge(pages: list[Picture]) -> list[Picture]:
        if pages[0].labels:
            warnings.warn("the samples are labels, so each new one takes the nearest", stacklevel=2)
            return upscale_labels(pages, settings.model.scales, settings.model.corner)
        return settings.pages([with_mosaic(page, settings.mosaic) for page in pages], settings.upscale)

    return enlarge
