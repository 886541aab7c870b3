"""The Gram matrix of K frames that wrap around: at each frequency, A is a K × scale² matrix on the phases.

One eigendecomposition of the smaller side serves every μ. The host does it, in float64.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch._tensors import fit
from fsr_torch.core.geometry import Axes
from fsr_torch.core.matrices.base import Gram
from fsr_torch.core.products.base import Products
from fsr_torch.core.products.portable import Polyphase, interleaved, split_phases

Blurs = Sequence[tuple[Tensor, Axes]]


class Blocks(Gram):
    """Exact if the picture is that periodic one.

    Otherwise it is a corner of it, and this a preconditioner.
    """

    def __init__(self, products: Products, blurs: Blurs, exact: bool) -> None:
        super().__init__(products)
        (stencil, self._axes), a = blurs[0], _matrices(blurs)
        self.exact, self._tall = exact, a.shape[-2] > a.shape[-1]
        values, vectors = torch.linalg.eigh(a.mH @ a if self._tall else a @ a.mH)
        # The step Aᵀ w is right·t, where t = leftᴴ r / (values + μ).
        left, right = (a @ vectors, vectors) if self._tall else (vectors, a.mH @ vectors)
        self._values, self._left, self._right = (
            _upload(t, stencil) for t in (values.clamp_min(0), left, right)
        )
        self.chain = self._solve if exact else None

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return self._dual(r, self._coefficients(r, mu), mu)

    def normal_inverse(self, r: Tensor, mu: Tensor) -> Tensor:
        """(AᵀA/μ + 1)⁻¹ r, for more frames than phases."""
        return _filter_phases(self._right, mu[:, :, None] / (self._values + mu[:, :, None]), r, self._axes)

    def _solve(
        self, y: Tensor | None, prior: Tensor, mu: Tensor, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Where frames contradict each other, w grows as 1/μ.

        Aᵀ would not cancel that exactly; `right` does.
        """
        r = self.products.residual(y, prior)
        t = self._coefficients(r, mu)
        return prior + _picture(_times(self._right, t), self._axes), self._dual(r, t, mu) if need_w else None

    def _coefficients(self, r: Tensor, mu: Tensor) -> Tensor:
        frames = fit(r.unflatten(2, (self._left.shape[2], -1)), [axis.outputs for axis in self._axes])
        return (
            _times(self._left, torch.fft.rfft2(frames), adjoint=True)
            * (self._values + mu[:, :, None]).reciprocal()
        )

    def _dual(self, r: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        frames = torch.fft.irfft2(_times(self._left, t), [axis.outputs for axis in self._axes])
        image = fit(frames, (r.shape[2] // frames.shape[2], r.shape[3])).flatten(2, 3)
        return (r - image) / mu if self._tall else image


def block_inverse(blurs: Blurs, metric: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """(AᵀA/μ + M)⁻¹, for the periodic M with the eigenvalues `metric` on a picture within the period."""
    (stencil, axes), a = blurs[0], _matrices(blurs)
    taps, size = torch.fft.fftshift(torch.fft.ifft2(_on_host(metric)).real, (2, 3)), metric.shape[2:]
    # M's rows for one phase are a blur, just as A's for one frame.
    starts = [(i, j) for i in range(axes[0].scale) for j in range(axes[1].scale)]
    rows = [
        tuple(x._replace(taps=n, start=i - n // 2) for x, n, i in zip(axes, size, at, strict=True))
        for at in starts
    ]
    data, m = a.mH @ a, _matrices([(taps, moved) for moved in rows])
    # In these vectors AᵀA is `values` and M is 1 − `values`. Their sum is far better conditioned than either.
    ridge = torch.eye(len(starts), device="cpu") * torch.finfo(metric.dtype).eps * 8 * _on_host(metric).max()
    whiten = torch.linalg.inv(torch.linalg.cholesky(data + m + ridge))
    values, vectors = torch.linalg.eigh(whiten @ data @ whiten.mH)
    values = values.clamp(0, 1 - 1e-12)
    of_data, of_m, basis = (_upload(t, stencil) for t in (values, 1 - values, whiten.mH @ vectors))
    return lambda r, mu: _filter_phases(basis, (of_data / mu[:, :, None] + of_m).reciprocal(), r, axes)


def _matrices(blurs: Blurs) -> Tensor:
    """(B|1, C|1, h, w // 2 + 1, blur, phase)"""
    spectra = torch.broadcast_tensors(
        *(Polyphase(_on_host(stencil), axes).spectra for stencil, axes in blurs)
    )
    return torch.stack(spectra, 2).permute(0, 1, 4, 5, 2, 3).conj_physical().contiguous()


def _on_host(x: Tensor) -> Tensor:
    return x.cpu().double() if has_values(x) else torch.ones(x.shape, dtype=torch.float64, device="cpu")


def _upload(t: Tensor, x: Tensor) -> Tensor:
    """With the frequencies last, in x's precision and on its device."""
    dtype = torch.promote_types(x.dtype, torch.complex64) if t.is_complex() else x.dtype
    return t.movedim((2, 3), (-2, -1)).to(dtype).contiguous().to(x.device)


def _times(matrices: Tensor, v: Tensor, adjoint: bool = False) -> Tensor:
    """One small product at each frequency, column by column, which TF32 cannot round."""
    v = v.conj_physical() if adjoint else v
    (column, factor), *rest = zip(matrices.unbind(2 if adjoint else 3), v.split(1, 2), strict=True)
    total = column * factor
    for column, factor in rest:
        total.addcmul_(column, factor)
    return total.conj_physical() if adjoint else total


def _filter_phases(basis: Tensor, gains: Tensor, x: Tensor, axes: Axes) -> Tensor:
    spectra = torch.fft.rfft2(split_phases(fit(x, [axis.size for axis in axes]), axes))
    return fit(_picture(_times(basis, _times(basis, spectra, adjoint=True) * gains), axes), x.shape[2:])


def _picture(spectra: Tensor, axes: Axes) -> Tensor:
    phases = torch.fft.irfft2(spectra, [axis.outputs for axis in axes])
    return interleaved(phases, axes).reshape(*phases.shape[:2], *(axis.size for axis in axes))
