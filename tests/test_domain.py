"""A few points outside a function's domain get no weight; and a prior need not have moments."""

import pytest
import torch
from support import FILTERS, assert_unbiased, gaussian_model, quadrature, seed
from torch import distributions as td
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.step.control import Control

pytestmark = pytest.mark.filterwarnings("ignore::torchpfgpf.FilterWarning")
WEIGHING = ["pfgpf", "pfgpf-edh", "gpf", "pfgspf", "bootstrap"]
PARTICLE_FILTERS = [name for name in FILTERS if name not in ("ekf", "ukf")]


@pytest.mark.parametrize("name", [*WEIGHING, "pfpf", "published"])
@torch.no_grad()
def test_a_positive_state_read_by_counts(name):
    model = pf.StateSpaceModel(
        td.LogNormal(0.0, 0.5),
        pf.Transition(lambda x: td.LogNormal(x.log(), 0.3)),
        pf.Observation(td.Poisson),
    )
    filt = FILTERS[name](model, 512)
    result = filt(torch.tensor([1.0, 0, 2]).expand(16, -1)[..., None], generator=seed())
    # By a grid filter. The belief is kept in the logarithm, where it is nearly Gaussian.
    expected, slack = (
        (1.133, 0.575),
        torch.tensor([0.1, 0.1] if name == "published" else [0.01, 0.04]),
    )
    assert_unbiased(torch.cat([result.mean, result.std], -1)[:, -1], expected, slack)
    assert filt.forecast(result.state, 2, generator=seed()).observations.std.isfinite().all()


def cut_off(part, theta, q=0.1):
    """Two standard deviations below the mean, f, h or the noise of either is undefined."""
    parts = {"f": lambda x: x, "q": q, "h": lambda x: x, "r": 0.5}
    parts[part] = lambda x: theta * x.sqrt() if part in "fh" else theta * x
    return gaussian_model(2.0, 1.0, **parts)


@pytest.mark.parametrize("name", WEIGHING)
@pytest.mark.parametrize("part", ["f", "h", "r"])
def test_the_tail_is_left_out_of_values_and_gradients(name, part):
    theta, z = torch.tensor(1.0, requires_grad=True), torch.tensor(1.2)
    grid = torch.linspace(1e-4, 10, 100_000)
    mean, r = (grid, theta * grid) if part == "r" else (theta * grid.sqrt(), torch.tensor(0.5))
    prior = td.Normal(2.0, 1.0).log_prob(grid)
    log_joint = prior + td.Normal(mean, r.sqrt()).log_prob(z)
    # What f loses is given back to the rest; a state that h cannot read did not give this reading.
    log_joint = log_joint - (quadrature(grid[:, None], prior)[0] if part == "f" else 0)
    log_likelihood = quadrature(grid[:, None], log_joint)[0]
    expected = log_joint.softmax(0) @ (mean if part == "f" else grid)
    slope = torch.autograd.grad(log_likelihood, theta)[0]
    filt, runs = FILTERS[name](cut_off(part, theta, q=0), 1024), []
    for index in range(12):
        result = filt(z.expand(2, 1, 1), generator=seed(index))
        value = result.log_likelihood.mean()
        runs.append(torch.stack([value, result.mean.mean(), torch.autograd.grad(value, theta)[0]]))
    # So slight a bend leaves the predictive Gaussian, which the reference's is not.
    slack = 0.06 if part == "f" and name != "bootstrap" else 0.005
    assert_unbiased(
        torch.stack(runs).detach(), torch.stack([log_likelihood, expected, slope]), slack
    )


@pytest.mark.parametrize("name", PARTICLE_FILTERS)
@pytest.mark.parametrize("part", ["f", "q"])
def test_every_particle_filter_goes_on_with_or_without_reads(name, part, monkeypatch):
    def run():
        theta = torch.tensor(1.0, requires_grad=True)
        result = FILTERS[name](cut_off(part, theta), 256)([1.5], generator=seed())
        return result.mean, torch.autograd.grad(result.log_likelihood + result.mean.sum(), theta)

    expected = run()
    monkeypatch.setattr("torchpfgpf.loop.stepping.can_read", lambda like: False)
    monkeypatch.setattr("torchpfgpf.loop.stepping.BranchFree", Control)
    assert_close(run(), expected)


@pytest.mark.parametrize("name", ["pfgpf", "bootstrap"])
def test_a_simulator_keeps_its_gradient(name):
    theta = torch.tensor(1.0, requires_grad=True)
    step = pf.Transition(lambda x: theta * x.sqrt() + 0.3 * torch.randn_like(x))
    model = pf.StateSpaceModel(pf.Gaussian(2, 1), step, pf.GaussianObservation(1, 0.5))
    result = FILTERS[name](model, 512)([3.0], generator=seed())
    assert torch.autograd.grad(result.log_likelihood, theta)[0] > 1


@pytest.mark.parametrize("name", WEIGHING)
@torch.no_grad()
def test_an_equation_that_blows_up_from_a_few_points(name):
    def f(x):  # dx/dt = x^2, which reaches infinity within the step from 2.2 widths out.
        for _ in range(100):
            x = x + 0.01 * x**2
        return x

    model, grid = gaussian_model(0.0, 0.25, f, 0, 1, 0.1), torch.linspace(-4, 0.9, 10_000)
    log_joint = td.Normal(0.0, 0.5).log_prob(grid) + td.Normal(0.3, 0.1**0.5).log_prob(f(grid))
    result = FILTERS[name](model, 512)(torch.full((16, 1, 1), 0.3), generator=seed())
    slack = 0.2 if name in ("gpf", "pfgpf-edh") else 0.005  # Their predictive is Gaussian.
    assert_unbiased(result.mean, log_joint.softmax(0) @ f(grid), slack)


@pytest.mark.parametrize("name", WEIGHING)
@pytest.mark.parametrize(("part", "message"), [("f", "`transition`"), ("h", "`observation`")])
def test_a_model_that_is_undefined_where_the_mass_is_raises(name, part, message):
    with pytest.raises(pf.FilterError, match=f"{message} .*returned NaN"):
        FILTERS[name](gaussian_model(**{"q": 0.01, part: torch.sqrt}), 512)([1.0])


HEAVY = {
    "Cauchy": (td.Cauchy(0.0, 1.0), 1.0, 2.0),
    "half": (td.HalfCauchy(1.0), 1.0, 0.5),
    "no variance": (td.StudentT(2.0, 1.0, 0.5), 9.0, -3.0),
    "far and sharp": (td.Cauchy(0.0, 1.0), 0.01, 3000.0),
}


# The published PFPF degenerates wherever the process noise is this slight.
@pytest.mark.parametrize("name", [name for name in PARTICLE_FILTERS if name != "pfpf-ekf"])
@pytest.mark.parametrize("case", HEAVY)
@torch.no_grad()
def test_a_prior_without_moments(name, case):
    prior, r, z = HEAVY[case]
    carries = name.startswith(("pfpf", "bootstrap"))
    if carries and case == "far and sharp":
        pytest.skip("no draw of the prior comes near")
    q, grid = 1e-6 * carries, z + r**0.5 * torch.linspace(-9, 9, 20_000)[:, None]
    grid = grid[prior.support.check(grid)][:, None]
    log_joint = prior.log_prob(grid) + td.Normal(z, r**0.5).log_prob(grid)
    log_likelihood, mean, cov = quadrature(grid, log_joint[:, 0])
    model = pf.StateSpaceModel(prior, pf.GaussianTransition(1, q), pf.GaussianObservation(1, r))
    filt = FILTERS[name](model, 2000)
    result = filt(torch.full((16, 2, 1), z), generator=seed())
    assert_unbiased(result.step_log_likelihood[:, 0], log_likelihood, 2e-3)
    assert_unbiased(result.mean[:, 0], mean, 2e-3)
    assert_unbiased(result.cov[:, 0] / cov, 1, 5e-3)
    assert ((result.mean[:, 1] - z).abs() < (result.mean[:, 0] - z).abs() + 0.1).all()


@pytest.mark.parametrize("make", [pf.EKF, pf.UKF])
def test_a_kalman_filter_names_one_that_can_start_from_it(make):
    parts = pf.GaussianTransition(1, 0), pf.GaussianObservation(1, 1)
    with pytest.raises(pf.FilterError, match=r"no finite mean and variance.*PFGPF"):
        make(pf.StateSpaceModel(td.Cauchy(0.0, 1.0), *parts))([2.0])
