"""`fsr upscale`."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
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
from fsr_torch.restore.function import finite_samples
from fsr_torch.restore.judged import Judged
from fsr_torch.restore.options import Options, choose_prior
from fsr_torch.restore.pictures import OF_LABELS, upscale_labels, upscale_pages, with_mosaic
from fsr_torch.restore.pipeline import restore_one
from fsr_torch.restore.sampling import Piece, sample_of
from fsr_torch.support.devices import is_out_of_memory

Restore = Callable[[Tensor, Tensor | None, Options], Tensor]
"""Takes y and its confidence."""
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
        def prior_on(where: torch.device, mosaic: bool) -> str | nn.Module:
            """Only a file may say that it holds a mosaic, for which the default is another network."""
            like = torch.empty([1] * (2 + len(model.scales)), device=where)
            prior = choose_prior(like, method and str(method), weights, mosaic)
            set_mu(prior, mu)
            return prior

        self._prior_on = prior_on
        # A bad file of weights is told of before any work is done.
        network = foreign_network(prior_on(CPU, False))
        self._takes_tiles = network is None or network.takes_tiles
        self._estimator = estimator
        unstated = model.kernel is None and not any(model.rest[name] for name in ("blur", "filter"))
        self._hint = unstated and model.scales in [(s, s) for s in (1, 2, 3, 4)]
        self._kernels: list[Tensor] = []
        self._may_choose = method is None and weights is None
        self._keeps_counts = False

    def pages(self, pages: list[Picture], enlarge: Callable[..., Tensor], **options: Any) -> list[Picture]:
        """`upscale_pages`. If a GPU runs out of memory, it takes smaller tiles, and at last the CPU."""
        model, device, kept = self.model, self._device, len(self._kernels)
        options |= {"noise": model.noise, "luma": self._luma, "volume": model.volume, "corner": model.corner}
        options |= {"kernel": model.kernel_for(pages[0]), "keeps_counts": lambda: self._keeps_counts}
        self._keeps_counts = False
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
        return replace(self._options(CPU), progress=False), self._device_name

    def fingerprint(self, options: Options) -> str:
        """It changes with anything in those options that would change a result."""
        weights = {} if isinstance(options.prior, str) else options.prior.state_dict()
        digest = hashlib.sha256(f"{options} {metadata.version('fsr-torch')}".encode())
        for tensor in (*weights.values(), *([] if options.kernel is None else [options.kernel])):
            digest.update(tensor.float().numpy().tobytes())
        return digest.hexdigest()

    def run(
        self, restore: Restore, y: Tensor, one: Tensor, confidence: Tensor | None, **known: Any
    ) -> Tensor:
        """`restore` of y, of which `one` is the picture that is enlarged. `known` is what its file says."""
        scales = self.model.scales
        options = self._options(y.device, report=self._note, **known)
        options.check(one)
        x = restore(*finite_samples(y, confidence), options)
        if self._kernel_file is not None:
            self._kernels.append(guess_blur(one, scales, self._estimator).kernel[0].cpu())
            write_kernel(self._kernel_file, torch.cat(self._kernels))
        if self._hint and options.sensor is None and is_soft(one, int(scales[0])):
            say("this picture is softer than a plain reduction; try --blur auto")
            self._hint = False
        return x

    def upscale(
        self, y: Tensor, alpha: bool = False, confidence: Tensor | None = None, **known: Any
    ) -> Tensor:
        """As `fsr.upscale`, but y has been stretched, so its 0 is not the file's."""
        if not alpha:
            return self.run(restore_one, y, y, confidence, **known)
        with warnings.catch_warnings(action="ignore"):
            return restore_one(y, None, self._for_alpha(y.device))

    def alike_for(self, frames: list[Picture]) -> Callable[..., Tensor]:
        """`upscale`, with one judgement for all the frames of an animation, so that nothing flickers."""
        size = frames[0].samples.shape[:2]

        def read(index: Sequence[int], window: Sequence[slice]) -> Piece:
            return to_tensor(frames[index[0]].samples[*window]), None

        sample, _ = sample_of(read, (len(frames),), size)
        colours, kernel = frames[0].colours, self.model.kernel_for(frames[0])

        @cache
        def judged(alpha: bool, device: torch.device, _tile: int | None) -> Judged:
            y = (sample[:, colours:] if alpha else sample[:, :colours]).to(device)
            options = (
                self._for_alpha(device)
                if alpha
                else self._options(device, kernel=None if kernel is None else kernel.to(device))
            )
            options.check(y)
            with warnings.catch_warnings(action="ignore") if alpha else nullcontext():
                return Judged(y, None, size, replace(options, progress=False))

        def enlarge(y: Tensor, alpha: bool = False, **_: Any) -> Tensor:
            def restore(*_: Any) -> Tensor:
                return judged(alpha, y.device, self._smaller_tile).whole(y, None)

            return restore() if alpha else self.run(restore, y, y, None)

        return enlarge

    def _note(self, judged: Judged) -> None:
        self._keeps_counts |= judged.keeps_counts

    def _for_alpha(self, device: torch.device) -> Options:
        """A matte says little about the lens, and may well be sharper."""
        options = replace(
            self._options(device), noise=0, luma=False, may_choose=self.model.volume and self._may_choose
        )
        if options.kernel is not None and options.kernel.ndim > 3:
            options = replace(options, kernel=options.kernel.mean(1, keepdim=True))
        return replace(options, blur=None, align="centre") if options.blur == "auto" else options

    def _options(self, device: torch.device, mosaic: str | None = None, **known: Any) -> Options:
        """The user's, with what is `known` of one file in their place."""
        model = self.model
        options = Options(
            model.scales,
            self._prior_on(device, mosaic is not None),
            kernel=None if model.kernel is None else model.kernel.to(device),
            estimator=self._estimator,
            noise=model.noise,
            luma=self._luma,
            tile=self._tile if device == CPU or self._smaller_tile is None else self._smaller_tile,
            progress=True,
            sensor=None if mosaic is None else Sensor(mosaic),
            may_choose=self._may_choose,
            **model.rest,
        )
        return replace(options, **known)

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
            warnings.warn(OF_LABELS, stacklevel=2)
            return upscale_labels(pages, settings.model.scales, settings.model.corner)
        pages = [with_mosaic(page, settings.mosaic) for page in pages]
        if not pages[0].timing:
            return settings.pages(pages, settings.upscale)
        alike = settings.upscale if pages[0].mosaic else settings.alike_for(pages)
        frames = tqdm(pages, unit="frame", leave=False, disable=None)
        return [settings.pages([frame], alike)[0] for frame in frames]

    return enlarge
