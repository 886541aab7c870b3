"""`fsr upscale`."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from fsr_torch.cli.batch import Change
from fsr_torch.cli.devices import CPU, described, open_device
from fsr_torch.cli.messages import say
from fsr_torch.cli.options import Model, set_mu
from fsr_torch.io.kernels import write_kernel
from fsr_torch.io.picture import Picture, to_tensor
from fsr_torch.models.weights import foreign_network
from fsr_torch.restore.blur.estimation import guess_blur, is_soft
from fsr_torch.restore.frames.sensor import Sensor
from fsr_torch.restore.function import upscale
from fsr_torch.restore.judged import Judged
from fsr_torch.restore.options import Options, choose_prior
from fsr_torch.restore.pictures import upscale_labels, upscale_pages, with_mosaic
from fsr_torch.restore.sampling import Piece, sample_of
from fsr_torch.support.devices import is_out_of_memory

_TILES_OF_PICTURES, _TILES_OF_VOLUMES = (1024, 128), (128, 32)
"""The usual side, and the least. Below that, the tiles' margins take most of the memory."""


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
        self._device_name = device
        self._device = open_device(device)
        self._is_told = device != "auto"
        """Whether the user knows which device that is."""
        self._tile = tile
        self._smaller_tile: int | None = None
        self._luma = luma
        if mosaic is not None and mosaic.lower() != "none":
            Sensor(mosaic)  # which checks it

        @cache
        def prior_on(where: torch.device, mosaic: bool) -> dict[str, Any]:
            """Only a file may say that it holds a mosaic, for which the default is another network."""
            like = torch.empty([1] * (2 + len(model.scales)), device=where)
            prior = choose_prior(like, method and str(method), weights, mosaic)
            set_mu(prior, mu)
            return {"method" if isinstance(prior, str) else "weights": prior}

        self._prior_on = prior_on
        # A bad file of weights is told of before any work is done.
        network = foreign_network(prior_on(CPU, False).get("weights"))
        self._takes_tiles = network is None or network.takes_tiles
        self._estimator = estimator
        unstated = model.kernel is None and not any(model.rest[name] for name in ("blur", "filter"))
        self._hint = unstated and model.scales in [(s, s) for s in (1, 2, 3, 4)]
        self._kernels: list[Tensor] = []

    def pages(self, pages: list[Picture], enlarge: Callable[..., Tensor], **options: Any) -> list[Picture]:
        """`upscale_pages`. If a GPU runs out of memory, it takes smaller tiles, and at last the CPU."""
        model, device, kept = self.model, self._device, len(self._kernels)
        options |= {"noise": model.noise, "luma": self._luma, "volume": model.volume, "corner": model.corner}
        while True:
            try:
                result = upscale_pages(pages, enlarge, device=device, **options)
            except (RuntimeError, MemoryError) as error:
                if device == CPU or not is_out_of_memory(error):
                    raise
            else:
                self.tell_of_device()
                return result
            # Only here has the error let go of its tensors.
            del self._kernels[kept:]
            device = self._after_running_out(device)

    def tell_of_device(self) -> None:
        if not self._is_told:
            say(f"computing on {described(self._device)}")
            self._is_told = True

    def needs_whole_pictures(self) -> str | None:
        """The option that rules out reading a picture in windows, if any does."""
        reasons = {
            "--mosaic": self.mosaic is not None and self.mosaic.lower() != "none",
            "--save-kernel": self._kernel_file is not None,
            "--padding circular": self.model.rest["padding"] == "circular",
            "--tile 0": self._tile == 0,
            "this network": self._tile is None and not self._takes_tiles,
        }
        return next((option for option, is_given in reasons.items() if is_given), None)

    def for_streaming(self) -> tuple[Options, str]:
        """The options with the network on the CPU, and the device's name as the user gave it."""
        return self._gathered(CPU, alpha=False), self._device_name

    def fingerprint(self) -> str:
        """It changes with anything that would change a result."""
        options, _ = self.for_streaming()
        weights = {} if isinstance(options.prior, str) else options.prior.state_dict()
        digest = hashlib.sha256(f"{options} {metadata.version('fsr-torch')}".encode())
        for tensor in (*weights.values(), *([] if options.kernel is None else [options.kernel])):
            digest.update(tensor.float().numpy().tobytes())
        return digest.hexdigest()

    def run(self, function: Callable[..., Tensor], y: Tensor, one: Tensor, **options: Any) -> Tensor:
        """`function` of y, of which `one` is the picture that is enlarged."""
        scales = self.model.scales
        x = function(y, scales, **self._options(y.device, "mosaic" in options), **options)
        if self._kernel_file is not None:
            self._kernels.append(guess_blur(one, scales, self._estimator).kernel[0].cpu())
            write_kernel(self._kernel_file, torch.cat(self._kernels))
        if self._hint and "mosaic" not in options and is_soft(one, int(scales[0])):
            say("this picture is softer than a plain reduction; try --blur auto")
            self._hint = False
        return x

    def upscale(self, y: Tensor, alpha: bool = False, **options: Any) -> Tensor:
        if not alpha:
            return self.run(upscale, y, y, **options)
        with warnings.catch_warnings(action="ignore"):
            return upscale(
                y, self.model.scales, **self._options(y.device, False) | self._for_alpha, **options
            )

    def alike_for(self, frames: list[Picture]) -> Callable[..., Tensor]:
        """`upscale`, with one judgement for all the frames of an animation, so that nothing flickers."""
        size = frames[0].samples.shape[:2]

        def read(index: Sequence[int], window: Sequence[slice]) -> Piece:
            return to_tensor(frames[index[0]].samples[*window]), None

        sample, _ = sample_of(read, (len(frames),), size)
        colours = frames[0].colours

        @cache
        def judged(alpha: bool, device: torch.device, _tile: int | None) -> Judged:
            y = (sample[:, colours:] if alpha else sample[:, :colours]).to(device)
            options = self._gathered(device, alpha)
            options.check(y)
            with warnings.catch_warnings(action="ignore") if alpha else nullcontext():
                return Judged(y, None, size, options)

        def enlarge(y: Tensor, alpha: bool = False, **_: Any) -> Tensor:
            def restore(*_: Any, **__: Any) -> Tensor:
                return judged(alpha, y.device, self._smaller_tile).whole(y, None)

            return restore() if alpha else self.run(restore, y, y)

        return enlarge

    @property
    def _for_alpha(self) -> dict[str, Any]:
        """A matte says little about the lens, and may well be sharper."""
        return {"blur": None, "align": "centre"} if self.model.rest["blur"] == "auto" else {}

    def _gathered(self, device: torch.device, alpha: bool) -> Options:
        """All that `upscale` is told, but for what only a file knows."""
        options = self._options(device, False)
        options.update(progress=False, noise=self.model.noise)
        prior = options.pop("method") if "method" in options else options.pop("weights")
        options |= self._for_alpha | {"noise": 0} if alpha else {}
        return Options(self.model.scales, prior, luma=self._luma, sensor=None, **options)

    def _options(self, device: torch.device, mosaic: bool) -> dict[str, Any]:
        kernel = None if self.model.kernel is None else self.model.kernel.to(device)
        tile = self._tile if device == CPU or self._smaller_tile is None else self._smaller_tile
        own = {"kernel": kernel, "tile": tile, "estimator": self._estimator, "progress": True}
        return self.model.rest | own | self._prior_on(device, mosaic)

    def _after_running_out(self, device: torch.device) -> torch.device:
        """Where to try again. A smaller tile that works stays for later pictures."""
        usual, least = _TILES_OF_VOLUMES if self.model.volume else _TILES_OF_PICTURES
        half = (self._smaller_tile or self._tile or usual) // 2
        if self._takes_tiles and half >= least:
            say(f"{device} ran out of memory; trying tiles of {half}")
            self._smaller_tile = half
            return device
        say(f"warning: {device} ran out of memory, so the CPU takes this picture")
        self._smaller_tile = None
        return CPU


def change(settings: Settings) -> Change:
    def enlarge(pages: list[Picture]) -> list[Picture]:
        if pages[0].labels:
            warnings.warn("the samples are labels, so each new one takes the nearest", stacklevel=2)
            return upscale_labels(pages, settings.model.scales, settings.model.corner)
        pages = [with_mosaic(page, settings.mosaic) for page in pages]
        if not pages[0].timing:
            return settings.pages(pages, settings.upscale)
        alike = settings.upscale if pages[0].mosaic else settings.alike_for(pages)
        frames = tqdm(pages, unit="frame", leave=False, disable=None)
        return [settings.pages([frame], alike)[0] for frame in frames]

    return enlarge
