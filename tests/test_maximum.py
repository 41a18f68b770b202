"""Maximum likelihood, and the segments that give it the gradient of a long recording."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from support import FILTERS, as_callable, curved_model, gaussian_model, seed
from torch import nn
from torch.testing import assert_close
from tqdm import tqdm

import torchpfgpf as pf
from torchpfgpf.loop.arguments import sequences
from torchpfgpf.training import maximum_likelihood
from torchpfgpf.training.curvature import Curvature
from torchpfgpf.training.gradient_checkpointing import Shooting
from torchpfgpf.training.maximum import _climbed, _Surface, maximised
from torchpfgpf.training.split import Split

pytestmark = pytest.mark.slow


def parameter(value):
    return nn.Parameter(torch.tensor(value))


def observations(steps=300, scale=1.0):
    z = gaussian_model(f=0.8, q=0.2, r=0.3).simulate(steps, generator=seed())[1]
    z[17:23] = torch.nan
    return z * scale


def exact_fit(z):
    """The estimates of (f, q, r), their errors and the maximum, from a scalar Kalman filter."""

    def loss(values):
        (f, q, r), mean, variance, total = values, 0.0, 1.0, 0.0
        for row in z.flatten().tolist():
            mean, variance = f * mean, f * f * variance + q
            if row == row:
                spread, error = variance + r, row - mean
                total += 0.5 * (np.log(2 * np.pi * spread) + error**2 / spread)
                mean, variance = mean + variance / spread * error, variance * r / spread
        return total

    found = minimize(loss, [0.8, 0.2, 0.3], method="Nelder-Mead", tol=1e-9)
    x, steps = found.x, 1e-4 * np.eye(3)
    hessian = [
        [loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b) for a in steps]
        for b in steps
    ]
    return x, np.diag(np.linalg.inv(np.array(hessian) / 4e-8)) ** 0.5, -found.fun


def unknown(h=1.0, cov=1.0, q=5.0):
    return gaussian_model(
        0.0, cov, parameter(0.1), pf.LearnableCovariance(q), h, pf.LearnableCovariance(q)
    )


def table(fit):
    return np.array([[float(part) for part in value] for value in fit.values.values()]).T


@pytest.mark.parametrize(("name", "scale"), [("pfgpf", 1.0), ("ekf", 1e3), ("ukf", 1e-3)])
def test_a_linear_model_has_the_kalman_filters_maximum_and_errors(name, scale):
    filt = FILTERS[name](unknown(cov=scale**2), 64)
    fit = maximum_likelihood(filt, observations(scale=scale))
    estimates, errors, highest = exact_fit(observations())
    found = table(fit) / [1, scale**2, scale**2]
    assert fit.converged and fit.undetermined == () and fit.monte_carlo_error < 1e-4
    np.testing.assert_allclose(found[0], estimates, atol=1e-4)
    np.testing.assert_allclose(found[1], errors, rtol=3e-3)
    assert fit.log_likelihood == pytest.approx(highest - 294 * np.log(scale), abs=1e-3)
    assert fit.standard_errors.keys() == dict(filt.named_parameters()).keys()
    log_std = fit.standard_errors["model.observation.cov.learned.log_scale"]
    assert log_std.item() == pytest.approx(errors[2] / estimates[2] / 2, rel=3e-3)
    assert filt.model.observation.cov.learned().item() == pytest.approx(found[0, 2] * scale**2)
    assert f"{found[0, 0]:.5g}" in str(fit) and "converged" in str(fit)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_with_particles_it_is_within_a_small_part_of_an_error(dtype):
    filt, z = pf.PFGPF(unknown(as_callable(1.0))).to(dtype), observations()
    fit = maximum_likelihood(filt, z.to(dtype), generator=seed())
    (estimates, errors, highest), found = exact_fit(z), table(fit)
    assert fit.converged and 0 < fit.monte_carlo_error < 0.1
    np.testing.assert_allclose((found[0] - estimates) / errors, 0, atol=0.15)
    np.testing.assert_allclose(found[1], errors, rtol=0.1)
    assert fit.log_likelihood == pytest.approx(highest, abs=0.1)


def test_a_full_covariance_has_wisharts_errors():
    z = torch.randn(400, 2, generator=seed()) @ torch.tensor([[2.0, 1.0], [0.0, 0.5]])
    model = gaussian_model([0, 0], 0.0, r=pf.LearnableCovariance(torch.eye(2)))
    fit = maximum_likelihood(pf.EKF(model), z)
    cov = z.T @ z / 400
    error = ((cov**2 + cov.diag().outer(cov.diag())) / 400).sqrt()
    assert_close(
        tuple(fit.values["model.observation.cov.learned"]), (cov, error), rtol=3e-3, atol=0
    )
    assert len(str(fit).splitlines()) == 6


def test_a_parametrised_weight_is_reported_as_its_value():
    holder = nn.Module()
    holder.level = parameter(0.0)
    nn.utils.parametrize.register_parametrization(holder, "level", nn.Softplus())
    model = gaussian_model(lambda: holder.level, 0.0)
    model.holder, z = holder, 3 + torch.randn(100, generator=seed())
    found = maximum_likelihood(pf.EKF(model), z).values["model.holder.level"]
    assert_close(tuple(found), (z.mean(), torch.tensor(0.1)), rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", ["ekf", "pfgpf"])
@pytest.mark.parametrize("kind", ["unused", "ridge", "edge"])
def test_what_the_data_cannot_determine_is_named(name, kind):
    gain, z = parameter(1.0), observations(200)
    model = unknown(lambda x: x * (gain if kind == "ridge" else 1), cov=0.0)
    expected = {"unused": ["gain"], "ridge": ["gain", "transition.cov.learned"]}.get(kind)
    if kind == "edge":
        model = gaussian_model(q=pf.LearnableCovariance(1.0), h=as_callable(1.0))
        z, expected = torch.tensor([1.0, -1.0] * 20), ["transition.cov.learned"]
    else:
        model.gain = gain
    with pytest.warns(RuntimeWarning, match=f"do not determine model.{expected[0]}"):
        fit = maximum_likelihood(FILTERS[name](model, 256), z, generator=seed())
    assert fit.converged and fit.undetermined == tuple(f"model.{part}" for part in expected)
    assert not any(error.isnan().any() for error in fit.standard_errors.values())
    assert "nan" not in str(fit)
    if kind != "edge":
        error = fit.values["model.observation.cov.learned"].standard_error
        assert error.item() == pytest.approx(exact_fit(z)[1][2], rel=0.15)


def test_it_leaves_a_saddle_and_keeps_inside_the_models_domain():
    root, phi = parameter(0.0), parameter(0.99)
    model = gaussian_model(0.0, lambda: 0.2 / (1 - phi**2), phi, lambda: root**2 + 0.01, r=0.3)
    model.root = root
    fit = maximum_likelihood(pf.EKF(model), observations())
    assert fit.converged and root.item() ** 2 == pytest.approx(0.2, abs=0.1)


def test_a_fit_that_runs_out_says_so_and_a_failed_one_changes_nothing():
    filt = pf.EKF(unknown(q=1e4))
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not maximum_likelihood(filt, observations(), max_evaluations=2).converged
    before, calls = [p.clone() for p in filt.parameters()], iter(range(20))

    def interrupt(*_):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    filt.register_forward_pre_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        maximum_likelihood(filt, observations())
    assert_close(list(filt.parameters()), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("model", "z", "message"),
    [
        (gaussian_model, [1.0], "nothing to fit"),
        (lambda: gaussian_model(f=pf.NeuralFunction(1)), [1.0], "FilterModule"),
        (unknown, [np.nan], "no observation"),
        (unknown, [1.0] * 77 + [np.inf] * 99, "sequence 0, step 77 .* infinite"),
    ],
)
def test_mistakes(model, z, message):
    with pytest.raises(ValueError, match=message):
        maximum_likelihood(pf.EKF(model()), z)


def test_batches_of_unlike_lengths_give_the_fit_of_one_padded_batch():
    z = observations().view(3, 100, 1)
    padded = maximum_likelihood(pf.EKF(unknown()), z, lengths=[100, 20, 15])
    apart = maximised(pf.EKF(unknown()), [(z[:1], None, None), (z[1:, :20], None, [20, 15])], None)
    np.testing.assert_allclose(table(apart), table(padded), rtol=1e-3)


def shoot(filt, z, inputs=None, lengths=None, block=None):
    data = sequences(filt.model, z, inputs, lengths)
    shooting = Shooting(filt, data, list(filt.parameters()), 0)
    shooting.block = block or shooting.block
    return *shooting(), shooting.parallel


def in_one_pass(filt, *data):
    total = filt(*data, parallel=False).log_likelihood.sum()
    slopes = torch.autograd.grad(total, list(filt.parameters()))
    return total.item(), torch.cat([slope.flatten() for slope in slopes])


@pytest.mark.parametrize("block", [48, 288, None])
def test_blocks_of_pieces_give_the_gradient_of_one_pass(block):
    filt, u = pf.EKF(curved_model()), torch.randn(2, 400, 1)
    z = filt.model.simulate(400, 2, u, seed())[1].detach()
    z[0, 90:120] = torch.nan
    *found, is_parallel = shoot(filt, z, u, [400, 150], block)
    assert is_parallel
    assert_close(tuple(found), in_one_pass(filt, z, u, [400, 150]), rtol=1e-4, atol=1e-4)


def test_the_split_likelihood_is_that_of_all_but_the_first_steps():
    filt, u = pf.EKF(curved_model()), torch.randn(2, 200, 1)
    z = filt.model.simulate(200, 2, u, seed())[1].detach()
    shooting = Shooting(filt, sequences(filt.model, z, u, [200, 75]), list(filt.parameters()), 0)
    terms = filt(z, u, [200, 75]).step_log_likelihood.detach()
    assert shooting(is_split=True)[0] == pytest.approx(terms[:, 8:].sum().item(), abs=1e-3)
    assert shooting.redrawn(range(1, 3)) == pytest.approx([terms.sum().item()] * 2, abs=1e-3)


def test_a_climb_does_not_linger_at_a_cliff():
    """The slopes lead to zero, but the values rise by 0.2 nats just before it."""

    class Cliff:
        weights, is_smooth, calls = [torch.ones(1)], False, 0

        def __call__(self, is_split):
            self.calls, (x,) = self.calls + 1, self.weights
            return float(-x * x / 2 - 0.2 * (x < 0.1)), -x

    surface = _Surface(cliff := Cliff(), np.eye(1), 1000, tqdm(disable=True))
    unit = Curvature(0.3, 0.7 * np.eye(1), np.eye(1), np.ones(1, bool))
    best, _ = _climbed(surface, surface(np.array([0.3])), unit, 0.03)
    assert abs(best.x[0]) < 0.3 and cliff.calls < 15


def test_the_split_likelihood_changes_the_way_and_not_the_fit(monkeypatch):
    def fitted():
        noises = {name: pf.LearnableCovariance(3.0) for name in "qr"}
        return maximum_likelihood(pf.UKF(gaussian_model(f=0.7, h=torch.asinh, **noises)), z)

    z = gaussian_model(f=0.7, q=1.0, h=torch.asinh, r=0.2).simulate(200, generator=seed())[1]
    calls, call = [], Split.__call__
    monkeypatch.setattr(Split, "__call__", lambda *given: calls.append(1) or call(*given))
    found = fitted()
    assert len(calls) > 4
    monkeypatch.setattr("torchpfgpf.training.gradient_checkpointing.LEAST_STEPS", 1000)
    np.testing.assert_allclose(table(found), table(fitted()), rtol=0.01)


@pytest.mark.parametrize("kind", ["never forgets", "has a value for each sequence"])
def test_steps_run_in_a_row_where_they_must(kind):
    each = torch.tensor([0.9, 0.5]).view(2, 1, 1)
    f = 1.0 if kind == "never forgets" else lambda x: each * x
    noise = pf.LearnableCovariance(2.0)
    filt = pf.UKF(gaussian_model(parameter(0.3), f=f, h=torch.sinh, r=noise))
    z = torch.randn(2, 500, 1)
    *found, is_parallel = shoot(filt, z)
    assert not is_parallel
    assert_close(tuple(found), in_one_pass(filt, z))


@pytest.mark.parametrize("name", sorted(set(FILTERS) - {"pfpf-ekf"}))  # Its weights collapse here.
def test_every_filters_gradient_passes_between_segments(name):
    model = gaussian_model(parameter(0.0), 1.0, 1.0, 1.5, 1.0, 1.0)
    z = torch.full((48, 10, 1), torch.nan)
    z[:, -1] = 8.0
    total, slope, _ = shoot(FILTERS[name](model, 256), z, block=4)
    assert slope.item() / 48 == pytest.approx(8 / 17, rel=0.3)
    assert total / 48 == pytest.approx(-0.5 * np.log(2 * np.pi * 17) - 32 / 17, abs=0.5)
