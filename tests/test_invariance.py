"""How a model is written, and how it is run, may change the speed but not the answer."""

import random

import pytest
import torch
from support import gaussian_model, kalman, seed
from torch import distributions as td
from torch import nn
from torch.testing import assert_close

import torchpfgpf as pf


class Idle(nn.Module):
    """A function, plus a large network whose output is zero."""

    def __init__(self, fn, size, width):
        super().__init__()
        self.fn, self.network = fn, pf.NeuralFunction(size, width, base=torch.zeros(width, size))

    def forward(self, x):
        return self.fn(x) + self.network(x)


BENDS = [lambda y: y, torch.tanh, torch.abs, lambda y: y + y.sin(), lambda y: y * y / 4]


def random_model(number, form, gain):
    """f = gain * bend(A x) and h = bend(H x); ``form`` says how they are written."""
    pick, generator = random.Random(number).choice, seed(number)
    size, readings = pick([1, 2, 3, 6, 10]), pick([1, 2, 5, 12])
    a = 0.9 * torch.linalg.qr(torch.randn(size, size, generator=generator))[0]
    c = torch.randn(readings, size, generator=generator) / size**0.5
    (bend_f, bend_h), q, r = (pick(BENDS[:4]), pick(BENDS)), pick([0.01, 0.3]), pick([0.05, 1.0])
    if number % 3 == 0:
        bend_f = bend_h = BENDS[0]
    f, h = (lambda x: gain * bend_f(x @ a.T)), (lambda x: bend_h(x @ c.T))
    if form == "distribution":
        parts = (
            pf.Transition(lambda x: td.Normal(f(x), q**0.5)),
            pf.Observation(lambda x: td.Normal(h(x), r**0.5)),
        )
        return pf.StateSpaceModel(pf.Gaussian([0.5] * size, 1.0), *parts)
    if form == "module":
        f, h = Idle(f, size, size), Idle(h, size, readings)
    if form == "matrix":
        f, h = gain * a if bend_f is BENDS[0] else f, c if bend_h is BENDS[0] else h
    return gaussian_model([0.5] * size, 1.0, f, q, h, r)


def outcomes(model, z, gain, number, runs=8, **options):
    """For each of several ``runs``: the means, the deviations, the likelihood and its slope."""
    found = pf.PFGPF(model, 256)(z.expand(runs, -1, -1), generator=seed(number), **options)
    (slope,) = torch.autograd.grad(found.log_likelihood[0], gain)
    return found.mean.detach(), found.std.detach(), found.log_likelihood.detach(), slope


def assert_same_law(first, second, slack):
    """Their means over the runs are within 5 standard errors, and a ``slack``."""
    error = ((first.var(0) + second.var(0)) / len(first)).sqrt()
    assert ((first.mean(0) - second.mean(0)).abs() <= 5 * error + slack).all()


@pytest.mark.parametrize("form", ["matrix", "module", "distribution"])
@pytest.mark.parametrize("number", range(12))
def test_the_form_of_a_function_changes_nothing(number, form):
    gain = torch.tensor(0.9, requires_grad=True)
    z = random_model(number, "lambda", 1.0).simulate(6, generator=seed())[1]
    plain, other = (outcomes(random_model(number, v, gain), z, gain, 1) for v in ("lambda", form))
    scale = plain[1].mean(0)
    for first, second, slack in zip(plain, other, (0.03 * scale, 0.03 * scale, 0.05), strict=False):
        assert_same_law(first, second, slack)
    if (plain[3] - other[3]).abs() > 0.05 * (1 + plain[3].abs()):  # Then they drew other particles.
        model = random_model(number, "lambda", gain)
        spread = torch.stack([outcomes(model, z, gain, n, runs=1)[3] for n in range(2, 8)]).std()
        assert (plain[3] - other[3]).abs() < 6 * spread


@pytest.mark.parametrize("number", range(12, 24))
def test_the_first_steps_do_not_depend_on_the_run(number):
    model = random_model(number, "module" if number % 2 else "lambda", 1.0)
    z = model.simulate(200, generator=seed())[1].detach()

    @torch.no_grad()
    def first_steps(steps, batch, repeats=1, **options):
        filt, generator = pf.PFGPF(model, 128), seed(steps + batch)
        data = z[:steps].expand(batch, -1, -1)
        found = [filt(data, generator=generator, **options) for _ in range(repeats)]
        return torch.cat([torch.stack([v.mean, v.std], 1)[:, :, :16] for v in found])

    fresh = first_steps(16, 6)
    for found in (first_steps(16, 1, 6), first_steps(60, 6), first_steps(200, 6, parallel=True)):
        assert_same_law(found, fresh, 0.1 * fresh[:, 1].mean(0))
    pf.EKF(model)(z[:3].expand(2, -1, -1))
    assert_close(first_steps(16, 6), fresh, rtol=0, atol=0)


@pytest.mark.parametrize("hidden", [16, 17, 200])
def test_idle_units_lose_no_mode(hidden):
    network = nn.Sequential(nn.Linear(1, hidden), nn.ReLU(), nn.Linear(hidden, 5))
    for weight in network.requires_grad_(False).parameters():
        weight.zero_()
    network[0].weight[:2, 0], network[2].weight[:, :2] = torch.tensor([1.0, -1.0]), 1.0
    model, grid = gaussian_model(0.7, 1.0, 0.9, 0.3, network, 0.003), torch.linspace(-2, 2, 8001)
    weights = (-((grid - 0.63) ** 2) / 2.22 - 5 * (grid.abs() - 1.5) ** 2 / 0.006).softmax(0)
    found = pf.PFGPF(model)(torch.full((8, 1, 5), 1.5), generator=seed()).std
    assert_close(found, grid.cov(aweights=weights).sqrt().expand_as(found), rtol=0.1, atol=0)


def test_an_idle_network_keeps_the_joint_update():
    ready = pf.models.Lorenz96(10)

    def ahead(x):
        for _ in range(4):
            x = ready.transition(x, None).mean
        return x

    parts = [2.0] * 10, 4.0, 0.001, torch.eye(10)[::2], 1.0
    z = gaussian_model(*parts[:2], ahead, *parts[2:]).simulate(4, generator=seed())[1]
    plain, idle = (
        pf.PFGPF(gaussian_model(*parts[:2], f, *parts[2:]))(z, generator=seed())
        for f in (ahead, pf.NeuralFunction(10, base=ahead))
    )
    assert plain.info.joint.any()
    assert_close((idle.mean, idle.info.joint), (plain.mean, plain.info.joint))


TURN = torch.tensor([[0.0, 1.0], [-1.0, -0.1]], dtype=torch.float64)
ONE_ROW = {
    "indexes": lambda x, u: x @ torch.matrix_exp(TURN * u.flatten()[0]).T,
    "last": lambda x, u: x @ torch.matrix_exp(TURN * u.flatten()[-1]).T,
    "reduces": lambda x, u: x @ torch.matrix_exp(TURN * u.mean()).T,
    "branches": lambda x, u: x @ torch.matrix_exp(TURN).T if u.any() else x,
}


@pytest.mark.parametrize("parallel", [None, True])
@pytest.mark.parametrize("name", ONE_ROW)
def test_a_function_of_one_sequences_inputs_is_right_at_any_length(name, parallel):
    u = torch.rand(200, 1, generator=seed()) * (torch.arange(200) % 3 > 0).unsqueeze(-1)
    filt = pf.EKF(gaussian_model([1.0, 0.0], 1.0, ONE_ROW[name], 0.01, [[1.0, 0.0]], 0.1))
    z, state = filt.model.simulate(200, inputs=u, generator=seed())[1], filt.initial_state()
    expected = torch.stack(
        [(state := filt.step(state, *row)).mean for row in zip(z, u, strict=True)]
    )
    assert_close(filt(z, u, parallel=parallel).mean, expected)


def test_nor_are_its_predictions_mixed():
    filt = pf.EKF(gaussian_model(1.0, 0.0, h=lambda x, u: x * u.flatten()[0]))
    u = torch.arange(5.0).unsqueeze(-1)
    assert_close(filt.innovations(torch.zeros(5), u).observations.mean, u)


@pytest.mark.parametrize("kind", [pf.PFGPF, pf.BootstrapFilter, pf.EKF])
def test_a_covariance_that_branches_is_not_frozen(kind):
    u, z = torch.tensor([0.0] * 3 + [1.0] * 9), torch.linspace(0, 3, 12)
    forms = (
        lambda x, u: 0.01 + x * x if u.any() else torch.full_like(x, 0.5),
        lambda x, u: torch.where(u != 0, 0.01 + x * x, 0.5),
    )
    found = [kind(gaussian_model(q=0.3, r=r))(z, u, generator=seed()).log_likelihood for r in forms]
    assert_close(*found)


class Switched(nn.Module):
    is_on = False

    def forward(self, x):
        return 0.01 + x * x if self.is_on else torch.full_like(x, 0.5)


@pytest.mark.parametrize("way", ["call", "from a state", "step"])
def test_what_was_found_of_a_function_does_not_go_stale(way):
    z, noise = torch.linspace(0, 3, 12), Switched()
    used = pf.PFGPF(gaussian_model(q=0.3, r=noise))
    before = used(z)
    assert before.log_likelihood.item() == pytest.approx(
        kalman(z[:, None], [0], [[1]], [[1]], [[0.3]], [[1]], [[0.5]])[2]
    )
    noise.is_on, found = True, []
    for filt in (used, pf.PFGPF(gaussian_model(q=0.3, r=noise))):
        with torch.no_grad():
            if way == "step":
                found.append(filt.step(before.state, 2.0, generator=seed()))
            else:
                state = None if way == "call" else before.state
                found.append(filt(z, generator=seed(), state=state))
    assert_close(found[0].log_likelihood, found[1].log_likelihood)
