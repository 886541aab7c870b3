"""What one frame says of a whole job: its levels, its blur and its noise."""

import warnings

from torch import Tensor

from fsr_torch.models.kernel_family import filter_kernel
from fsr_torch.models.levels import levels
from fsr_torch.models.light.network import LightNet
from fsr_torch.restore.blur.acquisition import acquisition
from fsr_torch.restore.blur.stated import judge_guess, stated_model
from fsr_torch.restore.methods import noise_level, with_rounding
from fsr_torch.restore.options import Options
from fsr_torch.support.checks import whole

_LEFT_WITH_A_FILTER, _LEFT_WITH_A_BLUR = 0.7, 1.4
"""What is left of a JPEG's error counts as noise, of so many times what was undone. These did best on the
training pictures."""


class Scene:
    """y is (B, C, …), without gaps."""

    def __init__(self, y: Tensor, options: Options) -> None:
        sensor = options.sensor
        picture = y if sensor is None else sensor.rough(y)
        self._levels = levels(picture)
        self.span: Tensor | float = 1 if self._levels is None else self._levels[1]
        y, picture = self.stretch(y), self.stretch(picture)
        undone = 0 if options.undone is None else options.undone.to(y.device) / self.span
        stated = (
            options.kernel,
            options.blur,
            options.align,
            options.padding,
            options.filter,
            options.estimator,
            _LEFT_WITH_A_BLUR * undone if options.noise is None else options.noise / self.span,
        )
        self.model, self.guess = stated_model(picture, options.scale, *stated)
        if self.model.filter and isinstance(options.prior, LightNet):  # which takes only kernels
            steps = [
                whole("scale", s, hint="; the method 'light' takes no fractions") for s in self.model.scales
            ]
            kernel = filter_kernel(self.model.filter, steps, y)
            self.model = acquisition(y, steps, kernel, None, options.align, options.padding)

        self.noise: Tensor | None = None
        """With rounding. None leaves it to the method."""
        if options.noise is not None:
            self.noise = with_rounding(y.new_ones(()) * options.noise / self.span)
        elif sensor is not None:
            self.noise = sensor.noise(y)
        elif isinstance(undone, Tensor):
            left = _LEFT_WITH_A_FILTER if self.model.filter else _LEFT_WITH_A_BLUR
            self.noise = with_rounding(left * undone).maximum(self.noise_of(y))
        if sensor is not None and not sensor.fits(y):
            warnings.warn(
                f"the greens of this mosaic do not lie as in {sensor.op.pattern!r}, so its colours will be "
                "wrong; try the pattern with its rows swapped, or with its columns",
                stacklevel=5,
            )

        self.share: Tensor | None = None
        """With an estimated blur, how much of the way from interpolation to the solve to go."""
        if self.guess is not None:
            self.noise, self.share = judge_guess(self.guess, self.noise_of(y))

    def noise_of(self, y: Tensor) -> Tensor:
        return noise_level(y, self.model.op) if self.noise is None else self.noise

    def stretch(self, y: Tensor) -> Tensor:
        """To the 0–1 scale."""
        return y if self._levels is None else (y - self._levels[0].squeeze(0)) / self._levels[1].squeeze(0)

    def unstretch(self, x: Tensor) -> Tensor:
        return x if self._levels is None else x * self._levels[1] + self._levels[0] / self.model.gain
