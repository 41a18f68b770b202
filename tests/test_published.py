"""The paper's algorithm and its flow, against plain loops and autograd."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal as mvn
from support import gaussian_model, seed
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.step.control import Control
from torchpfgpf.step.faults import Faults
from torchpfgpf.step.interface import Prediction, Step
from torchpfgpf.step.likelihood import Likelihood
from torchpfgpf.step.parts import Dynamics, Sensors
from torchpfgpf.updates.ensemble import migrate

Q = np.array([[0.3, 0.05, 0], [0.05, 0.2, 0.02], [0, 0.02, 0.1]])
MEAN, COV = np.array([1.0, -0.5, 0.3]), np.diag([0.5, 0.4, 0.3])


def f(x, xp=np):
    return 0.9 * x + 0.2 * xp.sin(x[..., [1, 2, 0]])


def sensors(count):
    def h(x, xp=np):
        a, b, c = x[..., 0], x[..., 1], x[..., 2]
        return xp.stack([a + 0.3 * b**2, xp.sin(b) + c, a * c, xp.exp(0.3 * a)][:count], -1)

    return h


def noise(count, varying):
    base = 0.1 * np.eye(count) + 0.02
    return lambda x: base * (1 + varying * 0.3 * x[0] ** 2)


def derivative(fn, x):
    return np.stack([fn(x + 1e-20j * e).imag / 1e-20 for e in np.eye(len(x))], -1)


def through(fn, m, p, kalman):
    """The mean of fn(x), its covariance, its covariance with x, and the points used."""
    if kalman == "ekf":
        slope = derivative(fn, m)
        return fn(m), slope @ p @ slope.T, p @ slope.T, [m]
    root = np.linalg.cholesky(3 * p).T
    points = np.concatenate([m + root, m - root])  # In three dimensions the centre has no weight.
    values = fn(points) - fn(points).mean(0)
    return fn(points).mean(0), values.T @ values / 6, (points - m).T @ values / 6, points


def algorithm_1(zs, h, r, count, kalman, generator):
    def draw(cov):
        return (
            torch.randn(count, 3, dtype=torch.float32, generator=generator).numpy()
            @ np.linalg.cholesky(cov).T
        )

    x, estimate, p, identity = MEAN + draw(COV), MEAN, COV, np.eye(3)
    sizes = 1.2 ** np.arange(29) / (1.2 ** np.arange(29)).sum()
    for z in zs:
        before = f(x) + draw(Q)
        predictive = mvn(before.mean(0), np.cov(before.T, bias=True))
        m, p, _, _ = through(f, estimate, p, kalman)
        p = p + Q
        after, weights = before.copy(), np.zeros(count)
        for i in range(count):
            bar, theta = f(x[i]), 1.0
            for eps, lam in zip(sizes, sizes.cumsum(), strict=True):
                slope, cov = derivative(h, bar), r(bar)
                e = h(bar) - slope @ bar
                a = -0.5 * p @ slope.T @ np.linalg.inv(lam * slope @ p @ slope.T + cov) @ slope
                pull = (identity + lam * a) @ p @ slope.T @ np.linalg.inv(cov) @ (z - e)
                b = (identity + 2 * lam * a) @ (pull + a @ m)
                bar = bar + eps * (a @ bar + b)
                after[i] += eps * (a @ after[i] + b)
                theta *= abs(np.linalg.det(identity + eps * a))
            likelihood = mvn.pdf(z, h(after[i]), r(after[i]))
            weights[i] = predictive.pdf(after[i]) * likelihood * theta / predictive.pdf(before[i])
        estimate = weights @ after / weights.sum()
        spread = np.cov(after.T, aweights=weights, bias=True)
        _, s, cross, points = through(h, m, p, kalman)
        p = p - cross @ np.linalg.inv(s + np.mean([r(point) for point in points], 0)) @ cross.T
        x = estimate + draw(spread)
        yield estimate, spread, np.log(weights.mean())


@pytest.mark.parametrize("kalman", ["ekf", "ukf"])
@pytest.mark.parametrize("varying", [False, True], ids=["fixed-R", "R-of-x"])
@pytest.mark.parametrize("count", [2, 4], ids=["measurement-space", "state-space"])
def test_as_published_is_algorithm_1(kalman, varying, count):
    h, r = sensors(count), noise(count, varying)
    base = torch.tensor(r(np.zeros(3)))
    cov = (lambda x: base * (1 + 0.3 * x[..., 0, None, None] ** 2)) if varying else base
    model = gaussian_model(MEAN, COV, lambda x: f(x, torch), Q, lambda x: h(x, torch), cov)
    z = model.simulate(3, generator=seed(3))[1]
    result = pf.PFGPF.as_published(model, 30, kalman=kalman)(z, generator=seed())
    expected = zip(*algorithm_1(z.numpy(), h, r, 30, kalman, seed()), strict=True)
    for found, rows in zip(
        (result.mean, result.cov, result.step_log_likelihood), expected, strict=True
    ):
        assert_close(found, torch.tensor(np.array(rows)), atol=1e-9, rtol=0)


def moved(flow, observation, particles, anchors):
    z = observation(torch.tensor(MEAN)[None, None] + 0.4, None).mean[:, 0]
    sensors = Sensors(observation, particles[:, :1], z[:, None])
    dynamics = Dynamics(gaussian_model(MEAN), particles[:, :1])
    likelihood = Likelihood(sensors, z[:, None], None, None)
    step = Step(dynamics, likelihood, None, None, Faults(), Control())
    frame = step.whitened(Prediction(torch.tensor(MEAN)[None], torch.tensor(COV + Q)[None]))
    return migrate(step, flow, frame, particles, anchors)


@pytest.mark.parametrize("integrator", ["euler", "exact"])
@pytest.mark.parametrize("kind", [pf.EDH, pf.LEDH])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_log_determinant_is_that_of_the_map(kind, integrator, count):
    flow = kind(integrator=integrator)
    h = sensors(count)
    observation = pf.GaussianObservation(
        lambda x: h(x, torch), 0.1, observed=[1, 0] if count == 1 else None
    )
    particles, anchors = torch.randn(2, 1, 3, 3, generator=seed())
    jacobian = torch.autograd.functional.jacobian(
        lambda x: moved(flow, observation, x, anchors)[0], particles
    )
    expected = torch.stack([jacobian[0, i, :, 0, i].slogdet()[1] for i in range(3)])
    assert_close(moved(flow, observation, particles, anchors)[1][0], expected)


@pytest.mark.parametrize("integrator", ["euler", "exact"])
def test_structure_changes_no_answer(integrator):
    def h(x):
        return x[..., [2, 0]].exp()

    def slopes(x):
        return h(x).unsqueeze(-1) * torch.eye(3)[[2, 0]]

    particles, anchors = torch.randn(2, 1, 5, 3, generator=seed())
    options = [
        {},
        {"jacobian": slopes},
        {"observed": [0, 2], "jacobian": slopes},
        {"observed": [2, 0], "elementwise": True},
        {"observed": [2, 0], "elementwise": True, "jacobian": h},
    ]
    # Square roots differ by a rotation, so a closed-form map is compared by its volume.
    flow = pf.LEDH(integrator="euler") if integrator == "euler" else pf.EDH(1)
    results = [
        moved(flow, pf.GaussianObservation(h, 0.1, **o), particles, anchors) for o in options
    ]
    for after, log_det in results[1:]:
        assert_close(log_det, results[0][1])
        if integrator == "euler":
            assert_close(after, results[0][0])


@pytest.mark.parametrize("integrator", ["euler", "exact"])
@pytest.mark.parametrize("r", [0.2, [0.1, 0.2, 0.3, 0.4]])
def test_many_small_systems_are_solved_alike(integrator, r):
    """Without gradients, so many particles take arithmetic of their own."""
    observation = pf.GaussianObservation(lambda x: sensors(4)(x, torch), r)
    flow, (particles, anchors) = pf.LEDH(integrator=integrator), 0.5 * torch.randn(2, 1, 1100, 3)
    expected = moved(flow, observation, particles, anchors)
    with torch.no_grad():
        assert_close(moved(flow, observation, particles, anchors), expected)


@pytest.mark.parametrize("rows", [1, 4])
def test_the_exact_flow_gives_equal_weights_on_a_linear_model(rows):
    h = torch.randn(rows, 3, generator=seed())
    observation = pf.GaussianObservation(lambda x: x @ h.T, 0.1)
    before = torch.randn(1, 20, 3, generator=seed(1))
    after, log_det = moved(pf.LEDH(), observation, before, before.flip(1))
    prior, z = mvn(MEAN, COV + Q), h.numpy() @ (MEAN + 0.4)
    likelihood = (
        mvn(z, 0.1).logpdf(after[0] @ h.T)
        if rows == 1
        else mvn(z, 0.1 * np.eye(rows)).logpdf(after[0] @ h.T)
    )
    log_weights = prior.logpdf(after[0]) + likelihood + log_det[0].numpy() - prior.logpdf(before[0])
    evidence = mvn(h.numpy() @ MEAN, h.numpy() @ (COV + Q) @ h.numpy().T + 0.1 * np.eye(rows))
    np.testing.assert_allclose(log_weights, evidence.logpdf(z), atol=1e-9)
