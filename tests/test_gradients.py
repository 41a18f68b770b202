"""Gradients against finite differences and the Kalman filter's exact ones."""

import pytest
import torch
from support import (
    FILTERS,
    as_callable,
    assert_unbiased,
    gaussian_model,
    kalman,
    linear_parts,
    quadrature,
    seed,
)
from torch import distributions as td
from torch.testing import assert_close

import torchpfgpf as pf


@pytest.mark.parametrize(
    "name", ["pfgpf", "pfgpf-edh", "gpf", "published", "pfpf", "flow", "ekf", "ukf"]
)
def test_gradcheck_with_fixed_noise(name):
    options = {} if name in ("flow", "ekf", "ukf") else {"gradient": "pathwise"}
    if name == "pfpf":
        options["resample_threshold"] = 0  # Resampling has a gradient in the mean only.

    def outputs(theta):
        model = gaussian_model(
            theta[:2],
            theta[2],
            lambda x: theta[3] * x.sin(),
            theta[4],
            lambda x: x + theta[5] * x.flip(-1) ** 2,
            theta[6],
        )
        result = FILTERS[name](model, 24, **options)([[0.5, -0.2], [0.1, 0.4]], generator=seed())
        return result.log_likelihood, result.mean, result.cov

    theta = torch.tensor([0.3, -0.1, 0.5, 0.9, 0.2, 0.15, 0.3], requires_grad=True)
    assert torch.autograd.gradcheck(outputs, theta)


@pytest.mark.parametrize(
    ("name", "gradient", "hidden"),
    [("pfgpf", mode, hidden) for mode in ("importance", "pathwise") for hidden in (False, True)]
    + [(name, "importance", True) for name in ("gpf", "published", "pfpf-edh", "pfgspf")]
    + [("bootstrap", None, True)],
)
def test_mean_gradient_is_the_kalman_filters(name, gradient, hidden):
    parts = linear_parts()
    z = gaussian_model(**parts).simulate(4, generator=seed(1))[1]
    generator, runs = seed(), []
    for _ in range(16):
        leaves = {key: value.clone().requires_grad_() for key, value in parts.items()}
        forms = {key: as_callable(leaves[key]) for key in "fh"} if hidden else {}
        options = {"gradient": gradient} if gradient else {}
        filt = FILTERS[name](gaussian_model(**{**leaves, **forms}), 2000, **options)
        runs.append(
            torch.autograd.grad(filt(z, generator=generator).log_likelihood, list(leaves.values()))
        )
    for (key, value), found in zip(parts.items(), zip(*runs, strict=True), strict=True):
        expected = []
        for step in 1e-6 * torch.eye(value.numel()).reshape(-1, *value.shape):
            step = (step + step.T) / 2 if key in ("cov", "q", "r") else step
            up, down = (kalman(z, **{**parts, key: value + sign * step})[2] for sign in (1, -1))
            expected.append((up - down) / 2e-6)
        assert_unbiased(torch.stack(found).flatten(1), expected, 0.01 if hidden else 1e-6)


def saved_numbers(filt, z):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()), lambda _: None
    ):
        filt(z, generator=seed())
    return sum(sizes)


def test_the_default_mode_keeps_nothing_of_the_flow():
    model = pf.models.Acoustic(learn="full")
    z = model.simulate(2, generator=seed())[1]
    short, long = (saved_numbers(pf.PFGPF(model, flow=pf.LEDH(steps)), z) for steps in (3, 30))
    assert 0 < short == long < saved_numbers(pf.PFGPF(model, gradient="pathwise"), z) / 10


def test_a_parameter_is_registered_and_read_afresh():
    q = torch.nn.Parameter(torch.tensor(1.0))
    filt = pf.PFGPF(gaussian_model(q=q))
    assert list(filt.parameters()) == [q]
    with torch.no_grad():
        q += 2
    assert filt([torch.nan]).cov.item() == pytest.approx(4)


def spread_model():
    """The mean of z says nothing, so the flow stands still, but its spread says much."""
    law = pf.Observation(lambda x: td.Normal(0.0, (x / 2).exp().repeat_interleave(12, -1)))
    return pf.StateSpaceModel(pf.Gaussian([0, 0], 4), pf.GaussianTransition(1, 0), law), law.fn.fn


@pytest.mark.parametrize("kind", [pf.PFGPF, pf.GPF])
def test_a_new_proposal_changes_nothing(kind):
    model, _ = spread_model()
    z = model.simulate(2, 3, generator=seed())[1]
    plain, learned = (
        kind(model, proposal=p)(z, generator=seed()) for p in (None, pf.SplineProposal(2, 24))
    )
    assert_close((learned.mean, learned.log_likelihood), (plain.mean, plain.log_likelihood))


@pytest.mark.parametrize("size", [1, 3])
def test_spline_proposal_is_invertible_with_the_right_determinant(size):
    proposal = pf.SplineProposal(size, 1)
    for parameter in proposal.parameters():
        torch.nn.init.normal_(parameter, std=0.15)
    ones = torch.ones(1, size)
    context = pf.ProposalContext(ones[:, :1], ones[:, :1] > 0, None, ones, ones, ones, ones)
    points = torch.randn(1, 4, size)
    moved, log_det = proposal(points, context)
    assert_close(proposal.inverse(moved, context), (points, -log_det))
    jacobian = torch.autograd.functional.jacobian(lambda x: proposal(x, context)[0], points)
    assert_close(log_det[0], torch.stack([jacobian[0, i, :, 0, i].slogdet()[1] for i in range(4)]))


@pytest.mark.parametrize("gradient", ["importance", "pathwise"])
@pytest.mark.slow
def test_a_trained_proposal_doubles_the_sample_size_and_stays_right(gradient):
    model, law = spread_model()
    filt = pf.GPF(
        model,
        64 if gradient == "importance" else 4,
        proposal=pf.SplineProposal(2, 24),
        gradient=gradient,
    )
    optimiser, generator = torch.optim.Adam(filt.parameters(), 3e-3), seed()
    for _ in range(250):
        optimiser.zero_grad()
        filt(
            model.simulate(1, 32, generator=generator)[1], generator=generator
        ).log_likelihood.mean().neg().backward()
        torch.nn.utils.clip_grad_norm_(filt.parameters(), 1.0)
        optimiser.step()
    z = model.simulate(1, 32, generator=seed(1))[1]
    with torch.no_grad():
        trained = pf.GPF(model, 400_000, proposal=filt.proposal)(z[:1], generator=generator)
        before, after = (
            pf.GPF(model, proposal=p)(z, generator=generator).ess.mean()
            for p in (None, filt.proposal)
        )
    assert after > 2 * before
    grid = torch.cartesian_prod(*[torch.linspace(-9, 9, 301)] * 2)
    log_joint = td.Normal(0.0, 2.0).log_prob(grid).sum(-1) + law(grid).log_prob(z[0, 0]).sum(-1)
    log_likelihood, _, cov = quadrature(grid, log_joint)
    assert_close(trained.log_likelihood[0], log_likelihood, atol=0.02, rtol=0)
    assert_close(trained.cov[0, 0].diagonal(), cov.diagonal(), atol=0, rtol=0.05)
