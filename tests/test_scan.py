"""Linear-Gaussian models by the associative scan, against a NumPy loop and against single steps."""

import numpy as np
import pytest
import torch
from support import gaussian_model, kalman, linear_parts, seed
from torch import distributions as td
from torch import nn
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.loop import chunks
from torchpfgpf.loop.run import Run
from torchpfgpf.numerics.associative import Affine

EXACT = {"rtol": 1e-8, "atol": 1e-8}


@pytest.fixture
def alone(monkeypatch):
    """The lengths of the stretches that were taken step by step."""
    found, stepwise = [], Run.stepwise

    def counted(run, count, **options):
        found.append(min(count, run.left))
        stepwise(run, count, **options)

    monkeypatch.setattr(Run, "stepwise", counted)
    return found


def written(style):
    mean, cov, f, q, h, r = linear_parts().values()
    if style == "distributions":
        return pf.StateSpaceModel(
            td.MultivariateNormal(mean, cov),
            pf.Transition(lambda x: td.MultivariateNormal(x @ f.T, q)),
            pf.Observation(lambda x: td.MultivariateNormal(torch.einsum("md,...d", h, x), r)),
        )
    if style == "layers":
        layers = nn.Linear(3, 3, bias=False), nn.Linear(3, 2, bias=False)
        layers[0].weight.data, layers[1].weight.data = f, h
        f, h = layers
    elif style == "callables":
        f, h = (lambda x, matrix=matrix: x @ matrix.T for matrix in (f, h))
    return gaussian_model(mean, cov, f, q, h, r)


def with_gaps(z):
    z = z.detach().masked_fill(torch.rand(z.shape, generator=seed(1)) < 0.2, torch.nan)
    z[..., 20:31, :] = torch.nan
    return z


@pytest.mark.parametrize("count", [0, 1, 2, 5, 8, 13])
def test_the_scan_is_the_recursion(count):
    maps = Affine(torch.randn(2, count, 3, 3), torch.randn(2, count, 3, 4), None)
    states = [torch.randn(2, 3, 4)]
    for slope, shift in zip(maps.slope.unbind(1), maps.shift.unbind(1), strict=True):
        states.append(slope @ states[-1] + shift)
    assert_close(maps.carried(states[0], None)[0], torch.stack(states, 1))


@pytest.mark.parametrize("style", ["matrices", "callables", "layers", "distributions"])
@pytest.mark.parametrize("kind", [pf.PFGPF, pf.EKF, pf.UKF])
def test_it_is_the_kalman_filter_and_smoother_without_being_asked(kind, style, alone):
    filt, lengths = kind(written(style)), [157, 90, 1]
    z = with_gaps(filt.model.simulate(157, 3, generator=seed())[1])
    results = filt(z, lengths=lengths), filt.smooth(z, lengths=lengths)
    assert not any(alone)
    for row, length in enumerate(lengths):
        *expected, total = kalman(z[row, :length], *linear_parts().values())
        for result, (mean, cov) in zip(results, expected, strict=True):
            last = torch.arange(157).clamp(max=length - 1)
            assert_close((result.mean[row], result.cov[row]), (mean[last], cov[last]), **EXACT)
            assert result.log_likelihood[row].item() == pytest.approx(total, abs=1e-8)
        assert_close(results[0].state.mean[row], expected[0][0][-1], **EXACT)
    assert results[0].state.num_steps.tolist() == lengths
    assert set(results[0].info.counts()) == {"prediction", "kalman"}


def varying():
    """Every matrix changes with the inputs, and every part has a parameter."""
    theta = nn.Parameter(torch.tensor([0.8, 0.3, 0.5, 0.2]))

    def f(x, u):
        position, rate = x.unbind(-1)
        return torch.stack(
            [position + u[..., 0] * rate, theta[0] * rate + theta[1] * u[..., 1]], -1
        )

    model = gaussian_model(
        nn.Parameter(torch.tensor([0.5, -0.5])),
        pf.LearnableCovariance([1.0, 2.0]),
        f,
        lambda x, u: theta[2] * u[..., :1] * x.new_tensor([0.0, 1.0]),
        lambda x, u: torch.cat([x * u, x[..., :1] / 2 - theta[3]], -1),
        pf.LearnableCovariance(0.3 * torch.eye(3) + 0.1),
    )
    model.theta = theta
    return model


def sensors():
    parts = {
        "a": pf.GaussianObservation(torch.eye(2), pf.LearnableCovariance(0.3 * torch.eye(2) + 0.1)),
        "b": pf.Observation(lambda x, u: td.Normal(x.sum(-1, keepdim=True), u[..., :1])),
    }
    transition = pf.ContinuousTransition(nn.Parameter(torch.tensor([[0, 1], [-1, -0.3]])), 0.2)
    return pf.StateSpaceModel(pf.Gaussian([1.0, 0.0], 1.0), transition, parts)


@pytest.mark.parametrize("make", [varying, sensors])
@pytest.mark.parametrize("largest", [2**20, 2**7])
def test_inputs_gradients_and_all_outputs_are_those_of_single_steps(
    make, largest, alone, monkeypatch
):
    """With the small budget, the scan goes in several blocks."""
    monkeypatch.setattr(chunks, "_CPU_NUMBERS", largest)
    filt, u = pf.EKF(make()), (torch.rand(2, 101, 2) + 0.1).requires_grad_()
    z = torch.utils._pytree.tree_map(with_gaps, filt.model.simulate(101, 2, u, seed())[1])

    def everything(parallel):
        given, options = (z, u, [101, 44]), {"parallel": parallel}
        result, smoothed = (
            filt(*given, keep_predicted=True, **options),
            filt.smooth(*given, **options),
        )
        paths = filt.sample_paths(*given, seed(), num_samples=2, **options)
        ahead = filt.forecast(result.state, 101, u, **options).states
        found = [result.step_log_likelihood, paths[:, 0], result.state.mean, result.state.cov]
        found += [v for e in (result, result.predicted, smoothed, ahead) for v in (e.mean, e.std)]
        total = sum(value.sin().sum() for value in found)
        return found, torch.autograd.grad(total, [u, *filt.parameters()])

    found = everything(True)
    assert sum(alone) == 0
    assert_close(found, everything(False), rtol=1e-6, atol=1e-6)


NONLINEAR = {
    "a rare kink": lambda x: 0.9 * x.clamp(max=3),
    "a square": lambda x: 0.9 * x - 1e-9 * x * x,
    "a quotient": lambda x: 0.9 * x + 1e-9 / (x + 100),
    "a choice": lambda x: torch.where(x > 3, x / 2, 0.9 * x),
    "by NumPy": lambda x: x / 2 + torch.from_numpy(np.sin(x.detach().numpy())) / 4,
    "in place": lambda x: (x / 2).tanh_(),
}


@pytest.mark.parametrize("f", NONLINEAR.values(), ids=NONLINEAR)
def test_nothing_else_is_taken_for_linear(f, alone):
    pf.UKF(gaussian_model(f=f, q=0.1))(torch.randn(60))
    assert sum(alone) == 60


@pytest.mark.parametrize(
    "law",
    [lambda x: td.Normal(x, 0.001 * x + 1), lambda x: td.Laplace(x, 1.0)],
    ids=["scale", "tails"],
)
def test_nor_for_gaussian(law, alone):
    parts = pf.Gaussian(0.0, 1.0), pf.GaussianTransition(0.9, 0.1), pf.Observation(law)
    pf.PFGPF(pf.StateSpaceModel(*parts), 32)(torch.randn(60))
    assert sum(alone) == 60


def test_a_function_that_has_stopped_being_affine_is_found_out(alone):
    parts = [torch.clone]
    filt = pf.EKF(gaussian_model(f=lambda x: parts[0](x) / 2, q=0.1))
    filt(torch.randn(60))
    parts[0] = torch.sin
    assert sum(alone) == 0
    filt(torch.randn(60))
    assert sum(alone) == 60


HARD = {
    "a diffuse start": ([0.0, 0.0], 1e6, [[1.0, 1], [0, 1]], 0.0, [[1.0, 0]], 0.01),
    "a very diffuse one": ([0.0, 0.0], 1e8, [[1.0, 1], [0, 1]], 1e-4, [[1.0, 0]], 0.1),
    "a slow drift": ([1e3, 1e-3], [1, 1e-4], [[1.0, 1], [0, 1]], 0.0, [[1.0, 0]], 1.0),
    "exact readings": (
        [0.0, 0.0],
        1.0,
        [[0.5, 1], [0, 0]],
        [[1, 0.5], [0.5, 0.25]],
        [[1.0, 0]],
        1e-8,
    ),
    "growth without noise": ([0.0, 0.0], 1.0, [[1.5, 0], [1, 0.5]], 0.0, [[1.0, 1]], 1.0),
}


@pytest.mark.parametrize("name", HARD)
def test_it_is_as_exact_as_single_steps_in_either_dtype(name):
    z = torch.randn(2000, generator=seed()).float() + 1000 * (name == "a slow drift")
    exact = pf.EKF(gaussian_model(*HARD[name]))(z.double(), parallel=False)

    def error(dtype, parallel):
        found = pf.EKF(gaussian_model(*HARD[name])).to(dtype)(z.to(dtype), parallel=parallel)
        assert found.mean.dtype == found.state.cov.dtype == dtype
        moved = (found.mean - exact.mean).abs() + (found.std - exact.std).abs()
        return (moved / exact.std).max()

    assert error(torch.float64, None) < 1e-5
    assert error(torch.float32, None) < 1.1 * error(torch.float32, False) + 1e-5


def test_a_failure_is_named_as_by_single_steps():
    filt = pf.PFGPF(gaussian_model(f=0.9, q=0.1, h=lambda x, u: x * u))
    z, u = torch.randn(2, 300, 1), torch.ones(2, 300, 1)
    z[0, 100] = u[0, 100] = torch.nan  # An empty slot is no failure.
    assert filt(z, u).log_likelihood.isfinite().all()
    u[1, 200] = torch.nan
    with pytest.raises(pf.FilterError, match=r"sequence 1, step 200 .*`inputs`"):
        filt(z, u)
    z[0, 150] = torch.inf
    with pytest.raises(pf.FilterError, match=r"sequence 0, step 150 .*infinite"):
        filt(z, u)
    with pytest.warns(pf.FilterWarning, match="step 77 .* far from anything"):
        filt(torch.zeros(99).index_fill(0, torch.tensor(77), 99.0), torch.ones(99))


@pytest.mark.parametrize(
    "options", [{"flow": pf.EDH(3, integrator="euler")}, {"joint_update": True}]
)
def test_a_filter_that_was_told_to_use_particles_does(options, alone):
    pf.PFGPF(written("callables"), 32, **options)(torch.randn(60, 2))
    assert sum(alone) == 60


@pytest.mark.parametrize("h", [1.0, torch.sinh], ids=["scanned", "in pieces"])
def test_each_sequence_may_have_its_own_noise(h):
    noise, z = torch.tensor([0.1, 1.0, 5.0]).view(3, 1, 1), torch.randn(3, 200, 1)
    found = pf.EKF(gaussian_model(f=0.5, q=1.0, h=h, r=lambda x: noise))(z, parallel=True)
    for row, r in enumerate(noise.flatten().tolist()):
        expected = pf.EKF(gaussian_model(f=0.5, q=1.0, h=h, r=r))(z[row], parallel=False)
        assert_close(found.mean[row], expected.mean)
