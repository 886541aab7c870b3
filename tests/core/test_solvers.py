"""Which solver serves each kind of problem; and every solver on every problem that it claims."""

import ast
import inspect
from importlib.util import find_spec
from typing import Any, NamedTuple

import pytest
import torch

import fsr_torch as fsr
from fsr_torch.closed_form.functional import set_up
from fsr_torch.closed_form.observation import observe
from fsr_torch.core.matrices import structure
from fsr_torch.core.solvers import choice
from fsr_torch.core.solvers.base import Request, Solver
from fsr_torch.core.solvers.choice import SOLVERS, choose_solver
from tests import dense
from tests.operators.examples import Average, Checkered, ExactAverage, Masking, Repeated, Unknown
from tests.operators.random_operators import convolution, peaked, whitening

SIZE = (8, 12)
CIRCULAR, OPEN = fsr.Gradient(), fsr.Gradient("replicate")
BAYER = fsr.Mosaic("RGGB")


class Case(NamedTuple):
    solver: str
    op: Any
    transform: Any = None
    weights: str = ""
    """What differs within one system: "confidence", "channels" or "map"."""
    channels: int = 3


def cases():
    torch.manual_seed(0)

    def blur(padding="circular"):
        return fsr.BlurDownsample(peaked(3, 3), 2, padding)

    def frames(count, padding="circular"):
        return fsr.Frames(peaked(2, 3), 2, dense.rand(count, 2), padding)

    def sensors(padding="circular"):
        return fsr.Stack(blur(padding), fsr.MixChannels(dense.rand(2, 5)))

    def of_wavelets():
        return {
            "wavelet": Case("Formula", blur(), fsr.Wavelet("haar", 1)),
            "map under a wavelet": Case("Primal", blur(), fsr.Wavelet("haar", 1, undecimated=True), "map"),
            "wavelet as the operator": Case("LeastSquares", fsr.Wavelet("haar", 1, undecimated=True)),
        }

    # `make gpu` reads this table too, on machines that may lack PyWavelets.
    return (of_wavelets() if find_spec("pywt") else {}) | {
        "circular blur": Case("Formula", blur()),
        "blur by channel": Case("Formula", blur(), weights="channels"),
        "separable blur": Case("Formula", fsr.BlurDownsample(torch.outer(*dense.rand(2, 3)), 2, "reflect")),
        "resize": Case("Formula", fsr.Resize(1.5)),
        "mosaic alone": Case("Formula", BAYER),
        "gradient": Case("Spectral", blur(), CIRCULAR),
        "filters": Case("Spectral", blur(), fsr.FilterBank(dense.rand(3, 2, 2) - 0.3)),
        "gradient of a mix": Case("Spectral", blur(), CIRCULAR @ whitening(3)),
        "sensors": Case("Fusion", sensors(), channels=5),
        "sensors with borders": Case("Fusion", sensors("reflect"), channels=5),
        "sensors by band": Case("Fusion", sensors(), weights="channels", channels=5),
        "sensors, covariance": Case("Fusion", sensors(), CIRCULAR @ whitening(5), channels=5),
        "mosaic": Case("Blocks", BAYER @ blur()),
        "mosaic by channel": Case("Blocks", BAYER @ blur(), weights="channels"),
        "mosaic, gradient": Case("Blocks", BAYER @ blur(), CIRCULAR),
        "mosaic, gradient of a mix": Case("Blocks", BAYER @ blur(), CIRCULAR @ whitening(3), "channels"),
        "few frames": Case("Blocks", frames(2)),
        "many frames": Case("Blocks", frames(5)),
        "function": Case("Blocks", fsr.Periodic(convolution(3, 4, 2), 2, 3)),
        "operator as the transform": Case("Blocks", blur(), fsr.BlurDownsample(peaked(3, 3), 1)),
        "transform as the operator": Case("Blocks", CIRCULAR),
        "open gradient": Case("Unwrapped", blur(), OPEN),
        "open gradient, confidence": Case("Unwrapped", blur(), OPEN, "confidence"),
        "mosaic, open gradient": Case("Unwrapped", BAYER @ blur(), OPEN, "channels"),
        "borders": Case("Dual", blur("reflect")),
        "confidence": Case("Dual", blur(), weights="confidence"),
        "map": Case("Dual", blur(), weights="map"),
        "borders, gradient": Case("Dual", blur("zeros"), OPEN),
        "resize, gradient": Case("Dual", fsr.Resize(2), OPEN),
        "resize, gradient of a mix": Case("Dual", fsr.Resize(2), OPEN @ whitening(3)),
        "resize, gradient, confidence": Case("Dual", fsr.Resize(2), OPEN, "confidence"),
        "varying blur": Case("Dual", fsr.VaryingBlur(peaked(2, 2, 3, 3), 2)),
        "own, gradient": Case("Dual", Average(), OPEN),
        "map under a gradient": Case("Primal", blur(), CIRCULAR, "map"),
        "mosaic with borders, gradient": Case("Primal", BAYER @ blur("reflect"), OPEN @ whitening(3)),
        "frames with borders, gradient": Case("Primal", frames(5, "reflect"), OPEN),
        "own mask, gradient": Case("Primal", Checkered(), OPEN),
        "own transform": Case("Primal", blur(), Unknown(whitening(3))),
        "mosaic with borders": Case("LeastSquares", BAYER @ blur("reflect")),
        "frames with borders": Case("LeastSquares", frames(5, "reflect")),
        "masked blur": Case("Dual", Masking(dense.rand(4, 6).round()) @ blur()),
        "own": Case("LeastSquares", Repeated()),
        "own inverse": Case("LeastSquares", ExactAverage()),
    }


CASES = cases()
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def posed(case):
    """The problem, a request, and the dense solution."""
    op, transform, shape = case.op, case.transform, (2, case.channels, *SIZE)
    x = dense.rand(*shape)
    y = dense.each(torch.rand_like, op(x))
    v = torch.rand_like(x if transform is None else transform(x))
    c = torch.rand_like(y) * (torch.rand_like(y) < 0.8) if case.weights == "confidence" else None
    varying = {"channels": (1, case.channels, 1, 1), "map": (1, 1, *SIZE)}.get(case.weights, (1, 1, 1, 1))
    mu = 0.01 + dense.rand(*varying) / 10

    objective, b = set_up(observe(y, op, c, x.dtype), v, mu, transform)
    system = objective.system
    problem = system.problem(b).weighted(system.confidence, system.weights)

    a, t = (dense.whole_matrix(f or torch.clone, shape) for f in (op, transform))
    weights = (mu if v.ndim == 4 else mu[:, :, None]).expand_as(v)
    ridge = torch.zeros_like(x) if system.t is None else 1e-8 * objective.mu.expand(shape)
    if system.t is not None and system.weights is not None:
        ridge = ridge * system.weights
    c = torch.ones_like(dense.flat(y)) if c is None else c
    exact = dense.minimiser(dense.flat(y), a, *map(dense.flat, (c, v)), t, *map(dense.flat, (weights, ridge)))
    return problem, Request(objective.y, b, objective.mu, need_w=True), exact.view(shape)


@every_case
@torch.no_grad()
def test_the_chooser_names_this_solver(case):
    assert type(choose_solver(posed(case)[0])).__name__ == case.solver


@every_case
@torch.no_grad()
def test_every_solver_that_claims_a_form_of_it_gives_the_dense_solution(case):
    problem, request, exact = posed(case)
    image = problem.unweighted.a.apply(exact)
    w = (request.y - image) * (1 if problem.confidence is None else problem.confidence) / request.mu
    solvers = [kind(form, choose_solver) for kind in SOLVERS for form in problem.forms() if kind.claims(form)]
    assert solvers
    for solver in solvers:
        found = solver.solve(request)
        dense.assert_near(found.x, exact, 3e-6)
        dense.assert_near(found.w, w, 3e-5)


def test_the_table_names_each_solver_and_there_are_no_others():
    assert {case.solver for case in CASES.values()} == {kind.__name__ for kind in SOLVERS}
    assert set(Solver.__subclasses__()) == set(SOLVERS)
    assert not any(kind.__subclasses__() for kind in SOLVERS)
    assert len(SOLVERS) <= 8


def test_a_solver_asks_for_a_structure_and_never_for_a_kind_of_matrix():
    modules = {inspect.getmodule(thing) for thing in (*SOLVERS, choice, choice.Problem)}
    asked = {
        ast.unparse(node.args[1])
        for module in modules
        for node in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
    }
    assert asked
    assert {getattr(structure, name).__module__ for name in asked} == {structure.__name__}
