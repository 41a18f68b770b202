"""Angles as states, whether or not the transition wraps them."""

import math

import matplotlib.pyplot as plt
import pytest
import torch
from support import FILTERS, SMOOTHERS, assert_unbiased, every_filter, kalman, seed
from torch import distributions as td
from torch.testing import assert_close

import torchpfgpf as pf

RUNS = 16
# Under so wide a prior the published filters' weights do not; docs/method.md says why.
where_weights_converge = pytest.mark.parametrize(
    "name", [name for name in FILTERS if name not in ("published", "pfpf-ekf")]
)


def wrap(x):
    return torch.atan2(x.sin(), x.cos())


def compass(mean, variance, r, f=1.0, q=1e-4, h=lambda x: x, transition=None):
    return pf.StateSpaceModel(
        pf.Gaussian(mean, variance),
        transition or pf.GaussianTransition(f, q),
        pf.GaussianObservation(h, r, angles=[0]),
        angles=[0],
    )


def run(name, model, z, method="forward", particles=2000):
    z = torch.as_tensor(z).reshape(1, len(z), -1).expand(RUNS, -1, -1)
    return getattr(FILTERS[name](model, particles), method)(z, generator=seed())


@where_weights_converge
@pytest.mark.parametrize("h", [lambda x: x, wrap], ids=["plain", "wrapping"])
def test_an_unknown_heading(name, h):
    result = run(name, compass(0, 3, 0.0025, h=h), [3.1] * 10)
    (_, cov), *_ = kalman([[3.1]] * 10, [0.0], [[3.0]], [[1.0]], [[1e-4]], [[1.0]], [[0.0025]])
    assert_unbiased(wrap(result.mean[:, -1] - 3.1), 0, 2e-3)
    assert_unbiased(result.std[:, -1], cov[-1, 0].sqrt(), 2e-3)


TRANSITIONS = {
    "f": lambda: pf.GaussianTransition(lambda x: wrap(x + 0.03), 0.001),
    "distribution": lambda: pf.Transition(lambda x: td.Normal(wrap(x + 0.03), 0.001**0.5)),
    "circular": lambda: pf.Transition(lambda x: td.VonMises(wrap(x + 0.03), 1000.0)),
    "draws": lambda: pf.Transition(lambda x: wrap(x + 0.03 + 0.001**0.5 * torch.randn_like(x))),
}


@every_filter
@pytest.mark.parametrize("kind", TRANSITIONS)
def test_a_transition_that_wraps(name, kind):
    """It turns through pi. Without the drift and the wrap, that is a linear model."""
    model = compass(3.1, 0.01, 0.04, transition=TRANSITIONS[kind]())
    drift = 0.03 * torch.arange(1.0, 4)[:, None]
    if kind == "draws" and name not in ("pfgpf", "pfgpf-edh", "gpf", "pfgspf", "bootstrap"):
        with pytest.raises(TypeError, match="`transition`"):
            run(name, model, wrap(3.1 + drift))
        return
    z = torch.tensor([[3.0], [3.3], [3.1]])
    filtered, smoothed, total = kalman(z, [3.1], [[0.01]], [[1.0]], [[0.001]], [[1.0]], [[0.04]])
    methods = {"forward": filtered} | ({"smooth": smoothed} if name in SMOOTHERS else {})
    for method, (mean, cov) in methods.items():
        result = run(name, model, wrap(z + drift), method)
        assert_unbiased(wrap(result.mean - drift - mean), 0, 1e-3)
        assert_unbiased(result.cov / cov, 1, 5e-3)
        assert_unbiased(result.log_likelihood, total, 5e-3)


@where_weights_converge
@pytest.mark.parametrize("h", [lambda x: x, wrap], ids=["plain", "wrapping"])
def test_a_wide_heading_and_its_forecast(name, h):
    model = compass(0.5, 4, 0.01, f=wrap, h=h)
    result = run(name, model, [1.0])
    assert_unbiased(wrap(result.mean - 1), 0, 5e-3)
    assert_unbiased(result.std, 0.1, 5e-3)
    filt = FILTERS[name](model, 2000)
    ahead = filt.forecast(filt.initial_state(RUNS), 1, generator=seed())
    for estimate in (ahead.states, ahead.observations):
        assert_unbiased(wrap(estimate.mean - 0.5), 0)
        assert_unbiased(estimate.std, 2.0, 5e-3)


@pytest.mark.parametrize("name", ["pfgpf", "pfgpf-edh", "gpf", "pfgspf", "bootstrap"])
@pytest.mark.parametrize("observed", [None, [0]])
def test_what_goes_with_an_angle_keeps_every_turn(name, observed):
    """The second coordinate is the angle's unwrapped value, plus noise."""
    observation = pf.GaussianObservation(lambda x: x[..., :1], 0.1, angles=[0], observed=observed)
    prior = pf.Gaussian([0, 0], [[3, 3], [3, 4]])
    model = pf.StateSpaceModel(prior, pf.GaussianTransition(1, 0), observation, angles=[0])
    grid = torch.linspace(-15, 15, 30_001)
    weights = (-(grid**2) / 6 - wrap(grid - 2.8) ** 2 / 0.2).softmax(0)
    points = torch.stack([2.8 + wrap(grid - 2.8), grid])
    result = run(name, model, [2.8], particles=4000)
    assert_unbiased(result.mean[:, 0], points @ weights, 5e-3)
    expected = points.cov(correction=0, aweights=weights) + torch.tensor([[0, 0], [0, 1]])
    assert_unbiased(result.cov[:, 0], expected, 0.02)


@pytest.mark.slow
def test_gathering_passes_gradients_and_needs_no_reads():
    r = torch.tensor(0.01, requires_grad=True)
    result = pf.PFGPF(compass(0, 3, r), 4000)([3.1], generator=seed())
    assert torch.autograd.grad(result.cov.sum(), r)[0].item() == pytest.approx(1, abs=0.05)
    for make in FILTERS.values():
        filt = make(compass(0, 3, 0.01, f=wrap), 16).to("meta")
        assert filt(torch.empty(2, 2, 1, device="meta")).cov.is_meta


def test_errors_wrap_once_told():
    mean, truth = torch.tensor([3.14, 3.14]), torch.tensor([-3.14, 3.14])
    error = 2 * math.pi - 6.28
    assert pf.metrics.mse(mean, truth) == pytest.approx(6.28**2 / 2)
    assert pf.metrics.mse(mean, truth, angles=[0]) == pytest.approx(error**2 / 2)
    assert pf.metrics.nees(mean, torch.eye(2), truth, angles=[0]) == pytest.approx(error**2)
    assert pf.metrics.coverage(mean, torch.ones(2), truth, angles=[0]) == 1
    with pytest.raises(ValueError, match="`angles` names coordinate 2"):
        pf.metrics.mse(mean, truth, angles=[2])


def test_a_plotted_angle_has_no_jump():
    line = torch.linspace(2, 9, 20)[:, None]
    estimate = pf.Estimate(wrap(line), torch.ones_like(line), None)
    figure = pf.plots.states(estimate, wrap(line + 0.1), angles=[0])
    drawn = [torch.tensor(each.get_ydata()) for each in figure.axes[0].lines]
    plt.close(figure)
    assert_close(drawn, [line[:, 0], line[:, 0] + 0.1])


def test_the_declaration():
    assert pf.models.RangeOnly().angles == (2,)
    parts = pf.Gaussian(0, 1), pf.GaussianTransition(1, 1), pf.GaussianObservation(1, 1)
    with pytest.raises(ValueError, match="`angles` names coordinate 1, but the state has 1"):
        pf.StateSpaceModel(*parts, angles=[1])
