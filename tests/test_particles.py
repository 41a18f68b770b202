"""The filters that are exact in the limit: their particles, their smoothers and their fits."""

import math

import pytest
import torch
from support import FILTERS, gaussian_model, kalman, linear_parts, seed
from torch import distributions as td
from torch import nn
from torch.testing import assert_close

import torchpfgpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpfgpf.FilterWarning")


@pytest.mark.parametrize("name", ["bootstrap", "pfpf", "pfgspf"])
def test_smoothing_is_the_kalman_smoothers(name):
    parts, z = linear_parts(), torch.randn(2, 12, 2, generator=seed())
    z[:, 4] = math.nan
    filt = FILTERS[name](gaussian_model(**parts), 8000)
    found = filt.smooth(z, lengths=[12, 7], generator=seed(), num_samples=3000)
    for row, length in enumerate((12, 7)):
        mean, cov = kalman(z[row, :length], **parts)[1]
        assert_close(found.mean[row, :length], mean, atol=0.12, rtol=0)
        assert_close(found.cov[row, :length], cov, atol=0.12, rtol=0)
    exact = pf.EKF(filt.model).sample_paths(z[0], num_samples=20_000, generator=seed())
    assert_close(found.samples[:, 0].diff(dim=1).std(0), exact.diff(dim=1).std(0), rtol=0.1, atol=0)


@pytest.mark.parametrize("simulates", [False, True])
def test_counts_are_smoothed_as_by_enumeration(simulates):
    def move(x):
        return td.Poisson(0.7 * x + 0.6).sample() if simulates else td.Poisson(0.7 * x + 0.6)

    parts = pf.Transition(move), pf.Observation(lambda x: td.Poisson(x + 0.1))
    filt = pf.BootstrapFilter(pf.StateSpaceModel(td.Poisson(2.0), *parts), 20_000)
    z = [1, 0, 2, 4, 6, 3, 1, 0, 0, 2]
    expected = torch.tensor([1.27, 0.84, 1.99, 3.34, 4.13, 2.83, 1.40, 0.41, 0.45, 1.52])
    assert_close(filt.smooth(z, generator=seed()).mean[:, 0], expected, atol=0.1, rtol=0)
    paths = filt.sample_paths(z, generator=seed(), num_samples=5000)
    assert (paths == paths.round()).all()
    assert_close(paths.mean(0)[:, 0], expected, atol=0.15, rtol=0)


@pytest.mark.parametrize("noise", ["full", "singular", "simulated"])
def test_a_long_recording_does_not_collapse_onto_one_ancestor(noise):
    f, q = torch.tensor([[0.8, 0.3], [0, 0.7]]), torch.tensor([0.1 * (noise == "full"), 0.3])
    exact = model = gaussian_model([0.0, 0.0], 1.0, f, q, [[1.0, 0.0]], 0.1)
    if noise == "simulated":
        move = pf.Transition(lambda x: x @ f.T + q.sqrt() * torch.randn_like(x))
        model = pf.StateSpaceModel(model.prior, move, model.observation)
    z = exact.simulate(200, generator=seed())[1]
    found, truth = (
        pf.BootstrapFilter(model, 2048).smooth(z, generator=seed(1)),
        pf.EKF(exact).smooth(z),
    )
    assert ((found.mean - truth.mean) / truth.std).square().mean().sqrt() < (
        0.2 if noise == "full" else 0.35
    )
    assert (found.std / truth.std).mean() == pytest.approx(1, abs=0.07)


def test_a_later_reading_picks_a_gaussian_sums_mode():
    sensor = lambda x: torch.cat([x.abs(), x], -1)  # noqa: E731
    model = gaussian_model(0.0, 4.0, 1.0, 0.01, sensor, 0.01)
    z = torch.tensor([[2.0, math.nan]] * 4 + [[2.0, -2.0]])
    filt = pf.PFGSPF(model)
    assert_close(
        torch.cat(filt(z).interval(0.5))[[3, 8], 0], torch.tensor([-2.0, 2]), atol=0.1, rtol=0
    )
    assert_close(filt.smooth(z).mean, torch.full((5, 1), -2.0), atol=0.05, rtol=0)


def test_a_belief_gives_its_particles_quantiles_and_density():
    shift = torch.zeros((), requires_grad=True)
    parts = td.Exponential(torch.ones(1)), pf.GaussianTransition(lambda x: x + shift, 1e-6)
    filt = pf.BootstrapFilter(pf.StateSpaceModel(*parts, pf.GaussianObservation(1.0, 1e6)), 20_000)
    result = filt([0.0], generator=seed(), keep_particles=True)
    state = result.state
    assert_close(state.log_weights.exp() @ state.particles, state.mean)
    assert_close(result.particles[-1], state.particles)
    assert state.quantile(0.5).item() == pytest.approx(math.log(2), abs=0.03)
    assert_close(result.quantile([0.1, 0.5])[:, 0], state.quantile([0.1, 0.5]))
    assert (density := state.log_prob([2.0])).item() == pytest.approx(-2, abs=0.1)
    assert torch.autograd.grad(density, shift)[0] == pytest.approx(1, abs=0.5)
    with pytest.raises(ValueError, match="carries no particles"):
        pf.PFGPF(filt.model)([0.0], keep_particles=True)


class School(pf.StateSpaceModel):
    """Influenza among 763 boys in 1978: infection, recovery and the reports' dispersion."""

    IN_BED = (3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4)

    def __init__(self, *rates):
        start = pf.Gaussian([762.0, 1.0], 0.0)
        super().__init__(start, pf.Transition(self.day), pf.Observation(self.report))
        self.logs = nn.Parameter(torch.tensor(rates).log())

    def day(self, x):
        (well, ill), (infection, recovery, _) = x.unbind(-1), self.logs.exp() / 4
        for _ in range(4):
            new = td.Binomial(well, -(-infection * ill / 763).expm1()).sample()
            well, ill = well - new, ill + new - td.Binomial(ill, -(-recovery).expm1()).sample()
        return torch.stack([well, ill], -1)

    def report(self, x):
        return td.NegativeBinomial(
            self.logs[2].exp(), logits=(x[..., 1:] + 0.1).log() - self.logs[2]
        )


@pytest.mark.slow
def test_a_discrete_simulator_is_fitted():
    """A simplex search with a plain bootstrap filter finds -58.0. The start has -79.3."""
    model = School(1.2, 0.8, 3.0)
    fit = pf.training.maximum_likelihood(pf.BootstrapFilter(model), model.IN_BED, generator=seed())
    with torch.no_grad():
        total = pf.BootstrapFilter(model, 50_000)(model.IN_BED, generator=seed()).log_likelihood
    assert fit.converged and total > -58.5


@pytest.mark.slow
def test_a_discrete_distribution_is_fitted_with_honest_errors():
    """Against the forward algorithm over the counts from 0 to 39."""
    rates, counts = nn.Parameter(torch.tensor([0.7, 1.0])), torch.arange(40.0)

    def exact(rates):
        steps = td.Poisson(rates[0] * counts[:, None] + rates[1]).log_prob(counts).exp()
        belief = td.Poisson(2.0).log_prob(counts).exp()
        for reading in z:
            belief = belief @ steps * td.Poisson(5 * counts + 0.1).log_prob(reading).exp()
        return -belief.sum().log()

    move = pf.Transition(lambda x: td.Poisson(rates[0] * x + rates[1]))
    read = pf.Observation(lambda x: td.Poisson(5 * x + 0.1))
    model = pf.StateSpaceModel(td.Poisson(2.0), move, read)
    model.rates, z = rates, model.simulate(40, generator=seed())[1]
    rates.data = torch.tensor([0.1, 5.0])
    fit = pf.training.maximum_likelihood(pf.BootstrapFilter(model), z, generator=seed())
    slope, cov = torch.func.grad(exact)(rates.data), torch.func.hessian(exact)(rates.data).inverse()
    assert fit.converged and 0 < slope @ cov @ slope / 2 < 0.3
    assert_close(fit.standard_errors["model.rates"], cov.diag().sqrt(), rtol=0.3, atol=0)
