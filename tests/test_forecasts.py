"""Forecasts, predictions and smoothed readings, as whole distributions."""

import math
import pickle

import pytest
import torch
from scipy import stats
from support import FILTERS, every_filter, gaussian_model, kalman, linear_parts, ring, seed
from torch import distributions as td
from torch import nn
from torch.testing import assert_close

import torchpfgpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpfgpf.FilterWarning")


def walk(observation, decay=1.0, start=0.0):
    parts = pf.Gaussian(start, 0.0), pf.GaussianTransition(decay, 0.1), observation
    return pf.StateSpaceModel(*parts)


READINGS = {
    "counts": (lambda x: td.Poisson(x.exp()), 0.95, 12),
    "skewed": (lambda x: td.LogNormal(x, 0.1), 1.0, 30),
    "heavy": (lambda x: td.StudentT(1.5, x, 1.0), 1.0, 3),
    "no mean": (lambda x: td.Cauchy(x, 1.0), 1.0, 3),
}


@pytest.mark.parametrize("kind", READINGS)
@pytest.mark.parametrize("make", [pf.PFGPF, pf.UKF, lambda v: pf.BootstrapFilter(v, 20_000)])
def test_intervals_and_densities_are_the_readings_own(kind, make):
    law, decay, steps = READINGS[kind]
    filt = make(walk(pf.Observation(law), decay, 0.5))
    found = filt.forecast(filt.initial_state(), steps, generator=seed()).observations
    std = sum(0.1 * decay ** (2 * k) for k in range(steps)) ** 0.5
    exact = law(0.5 * decay**steps + std * torch.randn(200_000, generator=seed(1)))
    ends = torch.stack(found.interval(0.9))[:, -1, 0]
    assert_close(ends, exact.sample().quantile(torch.tensor([0.05, 0.95])), rtol=0.12, atol=0.01)
    expected = exact.log_prob(torch.tensor(3.0)).exp().mean().log()
    assert found.log_prob(torch.full((steps,), 3.0))[-1] == pytest.approx(float(expected), abs=0.06)
    assert found.std[-1].isinf() == (kind in ("heavy", "no mean")) and found.mean.isfinite().all()


@pytest.mark.parametrize("count", [None, 5])
def test_a_linear_model_is_exact(count):
    parts = linear_parts()
    filt, z = pf.PFGPF(gaussian_model(**parts)), torch.randn(6, 2, generator=seed())
    (means, covs), _, _ = kalman(torch.cat([z, torch.nan * z]), **parts)
    mean, cov = means[6:] @ parts["h"].T, parts["h"] @ covs[6:] @ parts["h"].T + parts["r"]
    found = filt.forecast(filt(z).state, 6, num_samples=count).observations
    assert_close(found.quantile(0.9), mean + stats.norm.ppf(0.9) * cov.diagonal(0, 1, 2).sqrt())
    assert_close(found.log_prob(z), td.MultivariateNormal(mean, cov).log_prob(z))
    checked = filt.innovations(z)
    assert_close(checked.observations.log_prob(z), filt(z).step_log_likelihood)


def test_a_sharp_sensor_has_its_density_too():
    model = gaussian_model([0.0] * 6, 1.0, q=0.5, h=torch.sinh, r=1e-4)
    z, filt = model.simulate(4, generator=seed())[1], pf.PFGPF(model)
    found = filt.innovations(z, generator=seed()).observations.log_prob(z)
    assert_close(found, filt(z, generator=seed()).step_log_likelihood, atol=0.3, rtol=0)


@every_filter
def test_paths_have_the_models_law_over_time(name):
    """A total over time needs the steps' correlations."""
    filt = FILTERS[name](walk(pf.GaussianObservation(torch.tanh, 0.01)), 64)
    ahead = filt.forecast(filt.initial_state(2), 4, generator=seed(), num_samples=4000)
    x, z = ahead.states.samples, ahead.observations.samples
    assert x.shape == z.shape == (4000, 2, 4, 1)
    assert x.sum(2).var() == pytest.approx(0.1 * (16 + 9 + 4 + 1), rel=0.07)
    assert (z - x.tanh()).std() == pytest.approx(0.1, rel=0.03)
    assert_close(ahead.observations.std, z.std(0), rtol=0.05, atol=0)
    assert_close(ahead.observations.quantile(0.8), z.quantile(0.8, 0), rtol=0, atol=0.03)


def test_paths_are_differentiable_and_forgive_a_tail():
    gain = torch.tensor(0.5, requires_grad=True)
    model = gaussian_model(1.0, 0.2, lambda x: gain * x.sqrt() + 1, 1e-4, r=0.1)
    filt = pf.PFGPF(model)
    z = filt.forecast(filt.initial_state(), 2, generator=seed(), num_samples=4000).observations
    x = 1 + 0.2**0.5 * torch.randn(100_000, generator=seed())
    expected = (gain * (gain * x[x > 0].sqrt() + 1).sqrt()).mean()
    slopes = (torch.autograd.grad(v, gain) for v in (z.samples[:, -1].mean(), expected))
    assert_close(*slopes, atol=0.01, rtol=0)


@pytest.mark.parametrize("make", [pf.PFGPF, pf.BootstrapFilter])
@pytest.mark.parametrize("call", ["forecast", "innovations", "smooth"])
def test_images_and_dicts(make, call):
    sensors = {
        "camera": pf.GaussianObservation(
            lambda x: x.exp()[..., None].expand(*x.shape[:-1], 2, 3), 0.1
        ),
        "clicks": pf.Observation(lambda x: td.Poisson(x[..., 0].exp())),
        "label": pf.Observation(lambda x: td.Categorical(logits=torch.cat([x, -x], -1))),
    }
    filt = make(model := walk(sensors))
    z = model.simulate(5, 3, generator=seed())[1]
    z.pop("label" if call == "innovations" else "", None)
    given = (filt(z).state, 5) if call == "forecast" else (z,)
    found = getattr(filt, call)(*given, generator=seed(), num_samples=400)
    assert found.states.samples.shape == (400, 3, 5, 1) and len(found.observations) == 2
    for name, own in found.observations.items():
        assert own.samples.shape[1:] == own.mean.shape == own.quantile(0.5).shape
        assert ((own.samples.mean(0) - own.mean).abs() < 0.3 * own.std).all()
        assert own.log_prob(z[name].reshape(own.mean.shape)).shape == (3, 5)
        assert pickle.loads(pickle.dumps(own)).interval()[0].shape == own.mean.shape
    assert found.observations["clicks"].interval(0.99)[0].min() == 0


def test_an_ensembles_forecast():
    filt = pf.LocalFlowFilter(ring(), 200)
    state, u = filt.initial_state(), torch.zeros(3, 1)
    plain, drawn = (filt.forecast(state, 3, u, seed(), num_samples=n) for n in (None, 3000))
    ends = drawn.observations.samples.quantile(0.9, 0)
    assert plain.observations.interval()[0].min() == 0
    assert plain.observations.quantile(0.9).mean().item() == pytest.approx(
        ends.mean().item(), rel=0.1
    )


def test_a_result_outlives_a_change_of_the_model():
    gain = nn.Parameter(torch.tensor(1.0))
    model = walk(pf.Observation(lambda x: td.LogNormal(gain * x, 0.1)))
    model.gain, filt = gain, pf.PFGPF(model)
    found = filt.forecast(filt.initial_state(), 4).observations
    smoothed = filt.smooth([1.0, 2.0])
    before, mean = found.quantile(0.9).detach(), pickle.loads(pickle.dumps(smoothed.detach()))
    gain.data.add_(1)
    assert_close(found.detach().quantile(0.9), before)
    assert_close(smoothed.observations.mean, mean.observations.mean)
    assert_close(pickle.loads(pickle.dumps(found.detach())).quantile(0.9), before, rtol=0.1, atol=0)
    assert gain == 2


def test_smoothed_readings_impute_a_gap():
    parts, z = linear_parts(), torch.randn(5, 2, generator=seed())
    z[2] = math.nan
    found = pf.EKF(gaussian_model(**parts)).smooth(z).observations
    means, covs = kalman(z, **parts)[1]
    assert_close(found.mean, means @ parts["h"].T)
    assert_close(found.cov, parts["h"] @ covs @ parts["h"].T + parts["r"])


@pytest.mark.parametrize("kind", READINGS)
def test_the_integral_transform_is_uniform_under_a_right_model_only(kind):
    model, other = (walk(pf.Observation(READINGS[kind][0]), 0.8, start) for start in (0.0, 3.0))
    z = model.simulate(8, 60, generator=seed())[1]
    right, wrong = (pf.PFGPF(v).innovations(z, generator=seed(1)).pit for v in (model, other))
    assert stats.kstest(right.flatten(), "uniform").pvalue > 0.01
    assert stats.kstest(wrong.flatten(), "uniform").pvalue < 1e-4


def test_the_crps_of_a_gaussian():
    truth, normal = torch.tensor([0.0, 1.5, math.nan]), td.Normal(0, 1, validate_args=False)
    exact = truth * (2 * normal.cdf(truth) - 1) + 2 * normal.log_prob(truth).exp() - math.pi**-0.5
    draws = torch.randn(3, 40_000, 3, generator=seed())
    found = pf.metrics.crps(draws, truth.expand(40_000, -1)).mean(0)
    assert_close(found, exact, atol=0.01, rtol=0, equal_nan=True)
    with pytest.raises(TypeError, match="num_samples"):
        pf.metrics.crps(None, truth)
