"""The default does only what each sequence needs, and is right whatever that is."""

import pytest
import torch
from support import (
    FILTERS,
    assert_unbiased,
    every_filter,
    gaussian_model,
    positive,
    quadrature,
    seed,
)
from torch import distributions as td
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.flows.closed_form import closed_form_flow
from torchpfgpf.numerics.sampling import normal_sets
from torchpfgpf.step.control import Control

NAN = float("nan")


def watched(h):
    """``h``, and a list of the number of states in each call of it. The first four calls are
    those of the model's check."""
    calls = []

    def counted(x, *u):
        calls.append(x.shape[1])
        return h(x, *u)

    return counted, calls


def one_step_model(h, r, size=1):
    """The predictive is N(0, I). Without ``r``, ``h`` returns a distribution."""
    observation = pf.Observation(h) if r is None else pf.GaussianObservation(h, r)
    return pf.StateSpaceModel(pf.Gaussian([0] * size, 1), pf.GaussianTransition(1, 0), observation)


PROPOSALS = {  # h, R, z, and the proposal that serves.
    "a line": (lambda x: x + 0.01 * x**2, 0.1, 1.0, "linearised"),
    "a broad fold": (torch.cos, 0.1, 0.5, "unguided"),
    "counts": (lambda x: td.Poisson(x.exp()), None, 3.0, "linearised"),
    "a scale": (lambda x: td.Normal(0.0, (x / 2).exp()), None, 7.0, "matched"),
    "labels": (lambda x: td.Categorical(logits=x * torch.arange(3.0)), None, 2.0, "unguided"),
    "a far reading": (lambda x: x + 0.001 * x**2, 0.1, 8.0, "linearised"),
    "an outlier": (lambda x: td.StudentT(3.0, x, 0.3), None, 12.0, "matched"),
    "a sharp bend": (lambda x: (x / 2).exp(), 1e-4, 2.0, "matched"),
    "a sharp fold": (lambda x: (x + 1) ** 2, 0.01, 2.0, "mixture"),
    "a small far mode": (lambda x: (x + 1.5).abs(), 0.001, 1.5, "mixture"),
    "ripples": (lambda x: x + 0.5 * (8 * x).sin(), 1e-4, 0.3, "mixture"),
}


@pytest.mark.parametrize("problem", PROPOSALS)
@torch.no_grad()
def test_each_proposal_is_taken_where_it_should_be_and_is_right(problem):
    h, r, z, method = PROPOSALS[problem]
    grid = torch.linspace(-9, 9, 360_001)[:, None]
    law = h(grid) if r is None else td.Normal(h(grid), r**0.5)
    log_joint = td.Normal(0.0, 1.0).log_prob(grid[:, 0]) + law.log_prob(torch.tensor(z)).flatten()
    log_likelihood, mean, cov = quadrature(grid, log_joint)
    result = pf.PFGPF(one_step_model(h, r))(torch.full((64, 1, 1), z), generator=seed())
    counts = result.info.counts()
    assert max(counts, key=counts.get) == method
    assert result.info.fell_back.mode(0).values == (method in ("matched", "mixture"))
    # Self-normalised moments, and the logarithm of a mean, have a bias of about 1 / ess.
    slack = 4 / result.ess.mean()
    assert_unbiased(result.log_likelihood, log_likelihood, slack)
    assert_unbiased((result.mean - mean) / cov.sqrt(), 0, slack)
    assert_unbiased(result.cov / cov, 1, 2 * slack)


@every_filter
def test_nothing_but_the_prediction_where_nothing_is_observed(name):
    h, calls = watched(torch.sin)
    q = pf.LearnableCovariance(0.5)
    model = gaussian_model(f=lambda x: x, q=q, h=h, r=pf.LearnableCovariance(1.0))
    result = FILTERS[name](model, 2000)(torch.full((16, 2, 1), NAN), generator=seed())
    assert not calls[4:]
    assert_unbiased(result.cov[:, 1].detach(), 2.0, 5e-3)
    gradients = torch.autograd.grad(result.log_likelihood.sum(), list(model.parameters()))
    assert not any(gradients)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"flow": pf.LEDH(5), "num_anchors": 8}, [8] * 6),
        ({"flow": pf.LEDH()}, [240] * 17),
        ({"flow": pf.EDH(3)}, [1] * 3),
        ({"num_anchors": 8}, [8] * 6),
    ],
)
@torch.no_grad()
def test_explicit_settings_are_honoured_and_the_default_flow_stops(options, expected):
    """A call for each pass, and one to choose among anchors. A linear h settles in five passes."""
    h, calls = watched(lambda x: x)
    pf.PFGPF(one_step_model(h, 0.5), **options)([1.0], generator=seed())
    assert calls[4:] == [*expected, 512]


def switched_model(gain=1.0):
    """Nearly linear where the input is 0, with two sharp modes where it is 1."""
    return gaussian_model(
        [0, 0],
        f=lambda x, u: 0.5 * x.sin(),
        q=pf.LearnableCovariance(1.0),
        h=lambda x, u: gain * (u * x[..., :1] ** 2 + (1 - u) * x[..., :1]),
        r=pf.LearnableCovariance(0.01),
    )


def run_switched(model, hard, **options):
    """Three sequences of three steps, of which ``hard`` have a hard step in the middle."""
    u = torch.zeros(3, 3, 1)
    u[hard, 1] = 1
    result = pf.PFGPF(model, 128, **options)(1.5 + 0 * u, u, generator=seed())
    loss = result.log_likelihood[0] + result.mean[0].sum()
    first = result.mean[0], result.cov[0], result.ess[0]
    return *first, torch.autograd.grad(loss, list(model.parameters()))


@pytest.mark.parametrize("gradient", ["importance", "pathwise"])
@pytest.mark.parametrize("own", [[], [0]], ids=["easy", "hard"])
def test_a_sequence_does_not_depend_on_its_neighbours(own, gradient):
    model = switched_model()
    alone, *others = (run_switched(model, own + n, gradient=gradient) for n in ([], [1], [1, 2]))
    for other in others:
        assert_close(other, alone)


def test_a_model_with_a_value_for_each_sequence_may_have_mixed_steps():
    expected = run_switched(switched_model(), [1])
    assert_close(run_switched(switched_model(torch.ones(3, 1, 1)), [1]), expected)


@pytest.mark.parametrize("hard", [[], [0], [1]])
def test_the_way_without_reads_gives_the_same(hard, monkeypatch):
    expected = run_switched(switched_model(), hard)
    monkeypatch.setattr("torchpfgpf.loop.stepping.can_read", lambda like: False)
    monkeypatch.setattr("torchpfgpf.loop.stepping.BranchFree", Control)
    assert_close(run_switched(switched_model(), hard), expected)


def test_a_fault_in_a_hard_step_names_its_sequence():
    model = gaussian_model(q=1.0, h=lambda x, u: x + (0.5 - u).log())
    u = torch.zeros(3, 2, 1)
    u[2, 1] = 1
    with pytest.raises(pf.FilterError, match=r"sequence 2, step 1 .*`observation`"):
        pf.PFGPF(model)(0 * u, u)


def test_a_model_may_refuse_states_that_no_particle_reaches():
    """The rate is negative five standard deviations out."""
    counts = pf.Observation(lambda x: td.Poisson(positive(x + 5)))
    model = pf.StateSpaceModel(pf.Gaussian(0, 1), pf.GaussianTransition(1, 0), counts)
    grid = torch.linspace(-4.99, 9, 14_000)[:, None]
    log_joint = td.Normal(0.0, 1.0).log_prob(grid) + td.Poisson(grid + 5).log_prob(torch.tensor(7))
    result = pf.PFGPF(model)(torch.full((8, 1, 1), 7.0), generator=seed())
    assert_unbiased(result.mean, quadrature(grid, log_joint[:, 0])[1], 2e-3)


def test_a_sigma_point_outside_the_domain_spoils_no_pathwise_gradient():
    """The first sequence is near enough to zero for them to cross it."""
    scale, mean = torch.tensor(1.0, requires_grad=True), torch.tensor([[3.0], [5.2], [9.0]])
    model = gaussian_model(mean, h=lambda x, u: (scale * x).sqrt() + u * x.cos(), r=0.3)
    u = torch.tensor([0.0, 0, 1]).view(3, 1, 1)
    result = pf.PFGPF(model, 64, gradient="pathwise")(mean.sqrt()[:, None], u, generator=seed())
    assert torch.autograd.grad(result.log_likelihood.sum(), scale)[0].isfinite()


@pytest.mark.parametrize("size", [1, 3, 6])
def test_evenly_spread_draws_are_normal_and_independent_of_each_other(size):
    first, second = normal_sets(1, (20_000, size), (5, 2), torch.empty(0), seed())
    for power, moment in enumerate([0, 1, 0, 3], 1):
        assert_unbiased(first**power, moment)
    assert_unbiased(first[..., :2] * second, 0)


@pytest.mark.parametrize(("sensors", "size"), [(1, 1), (1, 3), (2, 4), (5, 3)])
def test_the_closed_form_flow_is_the_posterior(sensors, size):
    slope, y = torch.randn(2, sensors, size), torch.randn(2, sensors, 1)
    found = closed_form_flow(slope, y, invert=True)
    cov = (torch.eye(size) + slope.mT @ slope).inverse()
    assert_close([found.mean, found.root @ found.root.mT], [cov @ slope.mT @ y, cov])
    assert_close(found.inverse, found.root.inverse())
    assert_close(found.log_shrink[:, 0], -torch.linalg.slogdet(found.root)[1])
    assert_close(found.nis, (y.mT @ (torch.eye(sensors) + slope @ slope.mT).inverse() @ y)[:, 0])


@pytest.mark.parametrize(
    "move",
    [
        lambda x: td.Normal(x.sin(), 0.5),
        lambda x: td.Dirichlet(1 + x.square()),  # Its covariance is not known, so it is sampled.
    ],
)
def test_drawing_ahead_gives_what_single_steps_do(move):
    sensor = pf.GaussianObservation(torch.tanh, 0.3)
    filt = pf.PFGPF(pf.StateSpaceModel(pf.Gaussian([0.3, 0.6], 0.1), pf.Transition(move), sensor))
    z, state, generator = torch.rand(2, 5, 2), filt.initial_state(2), seed()
    for row in z.unbind(1):
        state = filt.step(state, row, generator=generator)
    assert_close(filt(z, generator=seed()).mean[:, -1], state.mean)
