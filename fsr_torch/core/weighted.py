"""A confidence for each sample: the plain solve for the operator √c A and the data √c y."""

from torch import Tensor

from fsr_torch.core.formula import Solver
from fsr_torch.core.matrices import Matrix
from fsr_torch.core.metric import Metric


def weighted_solver(a: Matrix, confidence: Tensor, metric: Metric | None, x: Tensor) -> Solver:
    raise NotImplementedError
