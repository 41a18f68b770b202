"""Heavy-tailed process noise among more states than paths can search."""

import math

import pytest
import torch
from support import seed
from torch import distributions as td
from torch import nn
from torch.testing import assert_close

import torchpfgpf as pf

R = 0.25
NOISE = torch.linspace(-15, 15, 30001, dtype=torch.float64)


def rare(x, scale):
    odds = td.Categorical(x.new_tensor([0.98, 0.02]).expand(*x.shape, 2))
    return td.MixtureSameFamily(odds, td.Normal(x.unsqueeze(-1), scale * x.new_tensor([0.5, 30])))


MOVES = {
    "Student's t": lambda x, scale: td.StudentT(3.0, x, scale),
    "Cauchy": td.Cauchy,
    "Laplace": td.Laplace,
    "a mixture": rare,
}


def walks(move, size, h=1.0):
    parts = pf.Gaussian([0.0] * size, 1.0), pf.Transition(move), pf.GaussianObservation(h, R)
    return pf.StateSpaceModel(*parts)


def readings(size):
    z = R**0.5 * torch.randn(8, size, generator=seed())
    z[4:, 0] += 10
    z[4:, 2] -= 8
    z[6:, 3] += 2.5  # This may be a jump or not.
    return z


def by_quadrature(log_density, z):
    """Each walk by itself, with its belief made Gaussian after each step."""
    mean, variance, total, steps = z[0] * 0, z[0] * 0 + 1, 0, []
    for row in z:
        ahead = mean + NOISE[:, None]
        logs = log_density + td.Normal(ahead, (variance + R).sqrt()).log_prob(row)
        total = total + (logs.logsumexp(0) + math.log(1e-3)).sum()
        weights, means = logs.softmax(0), ahead + variance / (variance + R) * (row - ahead)
        mean = (weights * means).sum(0)
        variance = (weights * (means - mean).square()).sum(0) + variance * R / (variance + R)
        steps.append(torch.stack([mean, variance.sqrt()]))
    return *torch.stack(steps, 1), total


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MOVES)
@pytest.mark.parametrize(("size", "h"), [(6, 1.0), (30, lambda x: x)])
def test_independent_walks_have_their_exact_update_and_gradient(name, size, h):
    scale, z = nn.Parameter(torch.tensor(0.1)), readings(size)
    found = pf.PFGPF(walks(lambda x: MOVES[name](x, scale), size, h))(z, generator=seed())
    mean, std, total = by_quadrature(MOVES[name](torch.zeros(1), scale).log_prob(NOISE[:, None]), z)
    assert ((found.mean - mean) / std).abs().max() < 0.1
    assert_close(found.std, std, rtol=0.05, atol=0)
    assert_close(found.log_likelihood, total, rtol=0, atol=0.03 * size)
    slopes = [torch.autograd.grad(value, scale)[0] for value in (found.log_likelihood, total)]
    assert_close(*slopes, rtol=0.1, atol=0.3 * size)


@pytest.mark.parametrize(
    "move",
    [
        lambda x: td.StudentT(3.0, x, 0.1),
        lambda x: pf.models.SkewedT(x, 0.1 * torch.eye(6), 5.0, torch.zeros(6)),
    ],
    ids=["independent", "joint"],
)
def test_a_mixture_follows_too_and_the_smoother_keeps_the_jump_sharp(move):
    z, model = readings(6), walks(move, 6)
    assert pf.PFGSPF(model)(z, generator=seed()).mean[4, 0].item() == pytest.approx(
        z[4, 0].item(), abs=0.3
    )
    before, after = pf.PFGPF(model).smooth(z, generator=seed()).mean[3:5, 0].tolist()
    assert abs(before) < 0.7 and abs(after - 10) < 0.7


def test_states_that_one_reading_adds_up_share_its_jump():
    model = walks(lambda x: td.StudentT(3.0, x, 0.1), 5, [[1.0] * 5])
    found = pf.PFGPF(model)([0.0] * 3 + [50.0], generator=seed())
    assert found.mean[-1].tolist() == pytest.approx([10] * 5, abs=0.3)
    # One of five has jumped by 50, so each has a deviation of 20, and their sum the reading's.
    assert found.std[-1].tolist() == pytest.approx([20] * 5, rel=0.05)
    assert found.cov[-1].sum().item() == pytest.approx(R, rel=1)


def test_coupled_states_are_tracked_better_than_by_the_bulk():
    turn = 0.95 * torch.linalg.qr(torch.randn(12, 12, generator=seed(1)))[0]
    h = torch.randn(8, 12, generator=seed(2))
    model = walks(lambda x: td.StudentT(2.2, x @ turn.T, 0.05), 12, h)
    x, z = model.simulate(40, 16, generator=seed(3))
    found, bulk = (pf.PFGPF(model, joint_update=v)(z, generator=seed()) for v in (None, False))
    assert pf.metrics.mse(found.mean, x).mean() < 0.8 * pf.metrics.mse(bulk.mean, x).mean()
    assert 0.93 < pf.metrics.coverage(found.mean, found.std, x).mean() < 0.98
