"""The default gradient at any size and length, however the model is written."""

import random

import pytest
import torch
from support import gaussian_model, seed
from torch import distributions as td
from torch import nn

import torchpfgpf as pf
from torchpfgpf.step import scores

FORMS = ("matrix", "lambda", "network", "distribution")


def rotation(size, generator):
    return torch.linalg.qr(torch.randn(size, size, generator=generator))[0]


def as_network(matrix):
    """relu(y) - relu(-y) is y."""
    count, size = matrix.shape
    first, last = nn.Linear(size, 2 * count, bias=False), nn.Linear(2 * count, count, bias=False)
    first.weight.data = torch.cat([matrix, -matrix])
    last.weight.data = torch.cat([torch.eye(count), -torch.eye(count)], 1)
    return nn.Sequential(first, nn.ReLU(), last).requires_grad_(False)


def written(form, kinds, gain, matrix, variance):
    gaussian, general = kinds
    if form == "distribution":
        return general(lambda x: td.Normal(gain * x @ matrix.T, variance.sqrt()))
    if form == "network":
        network = as_network(matrix)
        return gaussian(lambda x: gain * network(x), variance)
    return gaussian(gain * matrix if form == "matrix" else lambda x: gain * x @ matrix.T, variance)


def linear(theta, f, q, h, r, forms=("matrix", "matrix")):
    """theta holds the gains of f and h, and the logarithms of factors on the two noises."""
    return pf.StateSpaceModel(
        pf.Gaussian(torch.zeros(len(f)), 1.0),
        written(forms[0], (pf.GaussianTransition, pf.Transition), theta[0], f, q * theta[2].exp()),
        written(
            forms[1], (pf.GaussianObservation, pf.Observation), theta[1], h, r * theta[3].exp()
        ),
    )


def kalman_log_likelihood(z, theta, f, q, h, r):
    f, h, q, r = theta[0] * f, theta[1] * h, q * theta[2].exp(), r * theta[3].exp()
    mean, cov, total = torch.zeros(len(f)), torch.eye(len(f)), 0
    for row in z:
        mean, cov = f @ mean, f @ cov @ f.T + q * torch.eye(len(f))
        spread = h @ cov @ h.T + r * torch.eye(len(h))
        total = total + td.MultivariateNormal(h @ mean, spread, validate_args=False).log_prob(row)
        gain = torch.linalg.solve(spread, h @ cov).T
        mean, cov = mean + gain @ (row - h @ mean), cov - gain @ spread @ gain.T
        cov = (cov + cov.T) / 2
    return total


def gradients(parts, forms, steps, particles, dtype, **options):
    """The default's, and the Kalman filter's."""
    theta = torch.tensor([1.0, 1, 0, 0], requires_grad=True)
    z = linear(theta.detach(), *parts).simulate(steps, generator=seed(1))[1]
    (expected,) = torch.autograd.grad(kalman_log_likelihood(z, theta, *parts), theta)
    torch.set_default_dtype(dtype)
    parts = [part.to(dtype) if torch.is_tensor(part) else part for part in parts]
    filt = pf.PFGPF(linear(theta.to(dtype), *parts, forms), particles, **options)
    found = filt(z.to(dtype), generator=seed(2), parallel=False).log_likelihood
    return torch.autograd.grad(found, theta)[0], expected


@pytest.mark.parametrize("number", range(32))
def test_random_linear_models_have_the_kalman_filters_gradient(number):
    pick, generator = random.Random(number).choice, seed(number)
    size = (1, 100, 3, 40, 6, 24, 12, 64)[number // 4]
    readings = max(1, min(round(size * pick([0.05, 0.2, 0.7, 1.5, 3])), 120))
    f = pick([0.7, 0.95, 0.99]) * rotation(size, generator)
    h = torch.randn(readings, size, generator=generator) / pick([1, size**0.5])
    found, expected = gradients(
        (f, pick([0.01, 0.1, 1]), h, pick([0.01, 0.1, 1, 10])),
        (pick(FORMS), FORMS[number % 4]),
        pick([50, 100, 200, 500]),
        pick([32, 64, 128, 512]),
        pick([torch.float32, torch.float64]),
    )
    assert (found - expected).norm() < 0.1 * expected.norm()


@pytest.mark.parametrize("size", [12, 40])
def test_many_states_and_few_readings(size):
    parts = 0.95 * rotation(size, seed()), 0.1, torch.randn(4, size, generator=seed(3)), 0.01
    found, expected = gradients(parts, ("lambda", "lambda"), 63, 512, torch.float32)
    torch.testing.assert_close(found, expected, rtol=0.01, atol=0.1)


@pytest.mark.parametrize("readings", [4, 200])
def test_a_bounded_cost_keeps_the_gradient(readings):
    h = torch.randn(readings, 40, generator=seed(3)) / 40**0.5
    parts, forms = (0.95 * rotation(40, seed()), 0.1, h, 0.1), ("lambda", "network")
    found, expected = gradients(parts, forms, 300, 80, torch.float32, bounded_cost=True)
    torch.testing.assert_close(found, expected, rtol=0.01, atol=0.1)


SENSORS = {
    "tanh": lambda y: td.Normal(y.tanh(), 0.3),
    "counts": lambda y: td.Poisson((1 + y).exp()),
    "binary": lambda y: td.Bernoulli(logits=2 * y),
    "a kink": lambda y: td.Normal(torch.where(y > 0, y, y / 2), 0.3),
    "a jump": lambda y: td.Normal(y + 0.05 * y.detach().sign(), 0.3),
}


@pytest.mark.parametrize(
    ("name", "size", "readings", "particles"),
    [
        ("tanh", 12, 6, 64),
        ("counts", 64, 8, 64),
        ("binary", 16, 88, 32),
        ("a kink", 40, 4, 512),
        ("a jump", 40, 4, 512),
    ],
)
def test_nonlinear_sensors_have_the_gradient_of_differences(name, size, readings, particles):
    f = 0.95 * rotation(size, seed())
    h = torch.randn(readings, size, generator=seed(1)) / size**0.5

    def model(theta):
        return pf.StateSpaceModel(
            pf.Gaussian(torch.zeros(size), 1.0),
            pf.GaussianTransition(lambda x: theta[0] * x @ f.T, 0.1),
            pf.Observation(lambda x: SENSORS[name](theta[1] * x @ h.T)),
        )

    def total(theta):
        return pf.PFGPF(model(theta), particles)(z, generator=seed(3)).log_likelihood

    z = model(torch.ones(2)).simulate(80, generator=seed(2))[1]
    theta = torch.tensor([0.9, 0.7], requires_grad=True)
    with torch.no_grad():
        expected = torch.stack([total(theta + v) - total(theta - v) for v in 0.03 * torch.eye(2)])
    found = torch.autograd.grad(total(theta), theta)[0]
    torch.testing.assert_close(found, expected / 0.06, rtol=0.1, atol=0)


def test_a_network_that_rounds_has_a_grids_gradient():
    shift, layer = nn.Parameter(torch.tensor(0.0)), nn.Linear(10, 10, bias=False)
    layer.weight.data = torch.eye(10)
    parts = torch.zeros(10), 1.0, lambda x: x / 2 + shift, 0.1, lambda x: layer(x).round(), 0.5
    z = gaussian_model(*parts).simulate(10, generator=seed())[1].detach() + 0.5
    grid = torch.linspace(-5, 5, 1000)  # The coordinates are independent.
    moves = td.Normal(grid[:, None] / 2 + shift, 0.1**0.5).log_prob(grid).softmax(-1)
    mass, total = (-(grid**2) / 2).softmax(0), 0
    for row in z:
        mass = mass @ moves * td.Normal(grid.round(), 0.5**0.5).log_prob(row[:, None]).exp()
        total, mass = total + mass.sum(-1).log().sum(), mass / mass.sum(-1, keepdim=True)
    found = pf.PFGPF(gaussian_model(*parts), 8192)(z, generator=seed()).log_likelihood
    found, expected = (torch.autograd.grad(value, shift)[0] for value in (found, total))
    assert found.item() == pytest.approx(expected.item(), rel=0.1)


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, slope):
        return 2 * slope


@pytest.mark.parametrize("name", ["cdist", "once"])
def test_a_sensor_needs_no_second_derivative(name):
    anchor = nn.Parameter(torch.tensor([[3.0, 1.0]]))

    def plain(x):
        return (x - anchor).norm(dim=-1, keepdim=True)

    def own(x):
        return torch.cdist(x, anchor) if name == "cdist" else Once.apply(plain(x)) / 2

    found = []
    for h in (own, plain):
        filt = pf.PFGPF(gaussian_model([0.0, 0.0], 0.1, 0.9, 0.02, h, 0.1))
        filt([2.0, 2.5, 2.2], generator=seed()).log_likelihood.backward()
        found, anchor.grad = [*found, anchor.grad], None
    torch.testing.assert_close(*found, rtol=0.03, atol=0)


def test_a_sensor_that_is_undefined_in_a_tail_has_a_finite_gradient():
    power = nn.Parameter(torch.tensor(1.0))
    filt = pf.PFGPF(gaussian_model(1.0, 0.2, 1.0, 0.05, lambda x: power * x.sqrt(), 1.0))
    grid = torch.linspace(0, 5, 2000)
    joint = td.Normal(1, 0.5).log_prob(grid) + td.Normal(power * grid.sqrt(), 1).log_prob(
        grid[-1] / 2
    )
    found = filt([2.5], generator=seed()).log_likelihood, joint.logsumexp(0)
    torch.testing.assert_close(*(torch.autograd.grad(v, power) for v in found), rtol=0.02, atol=0)


@pytest.mark.slow
def test_forty_states_are_trained_to_the_kalman_filters_maximum():
    torch.set_default_dtype(torch.float32)
    parts = 0.95 * rotation(40, seed()), 0.1, torch.randn(4, 40, generator=seed(3)), 0.5
    z = linear(torch.tensor([1.0, 1, 0, 0]), *parts).simulate(60, generator=seed(1))[1]
    gain, f, h = nn.Parameter(torch.tensor(0.7)), parts[0], parts[2]
    q = pf.LearnableCovariance(0.5)
    model = gaussian_model(
        torch.zeros(40), 1.0, lambda x: gain * x @ f.T, q, lambda x: x @ h.T, 0.5
    )
    model.gain = gain
    fit = pf.training.maximum_likelihood(pf.PFGPF(model), z, generator=seed())

    theta = torch.tensor([1.0, 0.0], requires_grad=True)
    optimiser = torch.optim.LBFGS([theta], 0.5, line_search_fn="strong_wolfe")

    def loss():
        theta.grad, one = None, torch.ones(())
        value = -kalman_log_likelihood(z, (theta[0], one, theta[1], 0 * one), *parts)
        value.backward()
        return value

    optimiser.step(loss)
    assert fit.converged and fit.log_likelihood == pytest.approx(-loss().item(), abs=0.02)
    assert gain.item() == pytest.approx(theta[0].item(), abs=2e-3)


@pytest.mark.parametrize(("gain", "offset", "rival"), [(0.3, 0, 1 - 1e-9), (10, -15, -1e9)])
def test_a_decoder_is_followed_only_where_that_lowers_the_noise(gain, offset, rival, monkeypatch):
    """A nearly linear one, against never following it; and one whose units are mostly off, as a
    trained one's are, against always following it."""
    torch.manual_seed(0)
    decoder = nn.Sequential(nn.Linear(16, 64), nn.SiLU(), nn.Linear(64, 88))
    decoder[0].weight.data *= gain
    decoder[0].bias.data += offset
    decoder[2].weight.data *= 12
    model = pf.StateSpaceModel(
        pf.Gaussian([0.0] * 16, 1.0),
        pf.GaussianTransition(0.5, 1.0),
        pf.Observation(lambda x: td.Bernoulli(logits=decoder(x) - 4)),
    )
    z, filt = model.simulate(6, 4, generator=seed())[1], pf.PFGPF(model, 32)

    def noise():
        totals = (filt(z, generator=seed(n)).log_likelihood.sum() for n in range(12))
        slopes = [torch.autograd.grad(total, decoder[0].weight)[0] for total in totals]
        return torch.stack(slopes).var(0).sum().sqrt()

    own = noise()
    monkeypatch.setattr(scores, "_LEAST_EXPLAINED", rival)
    assert own < 0.75 * noise()
