"""Oracles: dense float64 matrices built with NumPy and SciPy, sharing no code with the package."""

import math

import numpy as np
import scipy.signal
import torch

PADDINGS = ["circular", "reflect", "replicate", "zeros", "valid"]
BLUR_PADDINGS = [*PADDINGS, "symmetric"]
_MODES = {
    "circular": "wrap",
    "reflect": "reflect",
    "replicate": "edge",
    "zeros": "constant",
    "symmetric": "symmetric",
}


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def blur(x, kernel, scale, padding="circular", offset=None):
    """Convolve one plane about index k // 2 and decimate it."""
    if padding != "valid":
        x = np.pad(x, [(k - 1 - k // 2, k // 2) for k in kernel.shape], _MODES[padding])
    steps = zip(offset or [0] * x.ndim, scale, strict=True)
    return scipy.signal.convolve(x, kernel, "valid", "direct")[tuple(slice(o, None, s) for o, s in steps)]


def matrix(function, size):
    """The matrix of a linear function of one plane."""
    basis = np.eye(math.prod(size)).reshape(-1, *size)
    return torch.from_numpy(np.stack([np.asarray(function(e)).ravel() for e in basis], 1))


def blur_matrix(kernel, size, scale, padding="circular", offset=None):
    """(B|1, C|1, outputs, inputs)."""
    kernel = kernel.detach().double()
    kernel = kernel if kernel.ndim > len(size) else kernel[None, None]
    planes = [
        matrix(lambda e, k=k: blur(e, k.numpy(), scale, padding, offset), size) for k in kernel.flatten(0, 1)
    ]
    return torch.stack(planes).unflatten(0, kernel.shape[:2])


def module_matrix(module, size):
    """The matrix of a map that other tests have checked, and that treats all planes alike."""
    basis = torch.eye(math.prod(size), dtype=torch.float64).view(-1, 1, *size)
    return module(basis).detach().flatten(1).T


def product(a, x):
    return (a @ x.double().flatten(2)[..., None])[..., 0]


def solve(y, prior, a, mu):
    """Least squares on the stacked system [A; √μ I], by QR. Planes come back flat."""
    root = torch.as_tensor(mu, dtype=torch.float64).sqrt()
    root = root.reshape(*root.shape[:2], 1, 1) if root.ndim else root
    lead, n = y.shape[:2], a.shape[-1]
    eye = torch.eye(n, dtype=torch.float64)
    stacked = torch.cat([a.expand(*lead, -1, -1), (root * eye).expand(*lead, -1, -1)], 2)
    residual = y.double().flatten(2) - product(a, prior)
    target = torch.cat([residual, residual.new_zeros(*lead, n)], 2)[..., None]
    return prior.double().flatten(2) + torch.linalg.lstsq(stacked, target, driver="gels").solution[..., 0]


def assert_near(actual, expected, tolerance):
    """The largest error is within `tolerance`, of the largest value where that exceeds 1."""
    error = (actual.double().flatten() - expected.double().flatten()).abs().max()
    assert error <= tolerance * max(expected.abs().max(), 1), f"error {error:.2e}"


def solve_transformed(y, v, a, t, mu, epsilon=1e-8):
    """Least squares on the stacked system [A; √μ T; √(με) I]."""
    lead, n = y.shape[:2], a.shape[-1]
    blocks = [a, mu**0.5 * t, (mu * epsilon) ** 0.5 * torch.eye(n, dtype=torch.float64)]
    stacked = torch.cat([block.expand(*lead, -1, -1) for block in blocks], 2)
    target = torch.cat([y.double().flatten(2), mu**0.5 * v.double().flatten(2), torch.zeros(*lead, n)], 2)
    return torch.linalg.lstsq(stacked, target[..., None], driver="gels").solution[..., 0]


def flat(y):
    """(B, samples), of a tensor or of nested tuples."""
    return y.flatten(1) if isinstance(y, torch.Tensor) else torch.cat([flat(part) for part in y], 1)


def each(function, y):
    return function(y) if isinstance(y, torch.Tensor) else tuple(each(function, part) for part in y)


def whole_matrix(function, shape):
    """(B, outputs, inputs), for a map that may mix channels and treat each sample in its own way."""
    basis = torch.eye(math.prod(shape[1:]), dtype=torch.float64).view(-1, 1, *shape[1:])
    return torch.stack([flat(function(e.expand(shape).clone())) for e in basis], 2)


def minimiser(y, a, confidence, v, t, mu, ridge):
    """Of Σ confidence·(y − a x)² + Σ mu·(t x − v)² + Σ ridge·x², by QR. Vectors are (B, length)."""
    rows = [confidence.sqrt()[..., None] * a, mu.sqrt()[..., None] * t, torch.diag_embed(ridge.sqrt())]
    target = torch.cat([confidence.sqrt() * y, mu.sqrt() * v, torch.zeros_like(ridge)], 1)
    return torch.linalg.lstsq(torch.cat(rows, 1), target[..., None], driver="gels").solution[..., 0]
