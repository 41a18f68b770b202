"""The default's flows steer by the log-probability itself, whatever the distribution."""

import pytest
import torch
from support import assert_unbiased, quadrature, seed
from torch import distributions as td
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.laws import TorchLaw
from torchpfgpf.numerics.tables import DensityTable, interpolate
from torchpfgpf.step.control import Control

pytestmark = pytest.mark.filterwarnings("ignore::torchpfgpf.FilterWarning")
GRID = torch.linspace(-9, 9, 180_001, dtype=torch.float64)[:, None]


class Censored(td.Normal):
    def log_prob(self, value):
        tail = torch.special.log_ndtr((self.loc - 1) / self.scale)
        return torch.where(value >= 1, tail, super().log_prob(value))


class Bare(td.Distribution):
    """Nothing but a log-probability."""

    def __init__(self, inner):
        self.inner = inner
        super().__init__(inner.batch_shape, inner.event_shape, validate_args=False)

    def log_prob(self, value):
        return self.inner.log_prob(value)


def one_step(law, mean, cov=1.0, **options):
    observation = pf.Observation(law, **options)
    return pf.StateSpaceModel(pf.Gaussian(mean, cov), pf.GaussianTransition(1, 0), observation)


def posterior(law, z, mean=0.0):
    log_prob = law(GRID).log_prob(z).nan_to_num(-torch.inf, neginf=-torch.inf)
    return quadrature(GRID, (td.Normal(mean, 1.0).log_prob(GRID) + log_prob).flatten())


@pytest.mark.parametrize("make", [pf.PFGPF, pf.PFGSPF])
@torch.no_grad()
def test_a_censored_reading(make):
    result = make(one_step(lambda x: Censored(x, 0.1), -1.0))(
        torch.ones(32, 1, 1), generator=seed()
    )
    assert_unbiased(torch.cat([result.mean, result.std], -1), [1.353, 0.352], 3e-3)
    assert_unbiased(result.log_likelihood, -3.76, 5e-3)
    assert result.ess.mean() > 200


FAMILIES = {  # The law, and the least and the largest of twenty readings.
    "heavy tails": (lambda x: td.StudentT(2.5, x, 0.2), -2, 5),
    "scale only": (lambda x: td.Normal(0.0, x.exp()), 0.01, 6),
    "no moments": (lambda x: Bare(td.Cauchy(x, 0.05)), -3, 3),
    "censored": (lambda x: Censored(x, 0.1), -1, 3),
    "bounded": (lambda x: td.Uniform(x - 0.05, x + 0.05, validate_args=False), -2, 2),
    "sharp and far": (lambda x: Bare(td.Normal(x, 0.003)), -6, 6),
    "two modes each": (lambda x: td.Laplace((x + 0.3) ** 2, 0.03), 0.5, 3),
    "a domain": (lambda x: td.Poisson((5 * x + 10).log().exp(), validate_args=False), 0, 19),
}


@pytest.mark.parametrize("how", ["declared", "found", "rotated", "float32"])
@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_twenty_readings_are_twenty_quadratures(family, how):
    law, low, high = FAMILIES[family]
    z = torch.linspace(low, high, 20)
    log_likelihood, mean, variance = (
        torch.stack(part).flatten() for part in zip(*[posterior(law, v) for v in z], strict=True)
    )
    turn = (
        torch.linalg.qr(torch.randn(20, 20, generator=seed()))[0]
        if how == "rotated"
        else torch.eye(20)
    )
    model = one_step(lambda x: law(x @ turn.to(x)), [0.0] * 20, elementwise=how == "declared")
    z = z.float() if how == "float32" else z
    result = pf.PFGPF(model)(z.expand(16, 1, -1), generator=seed(1))
    assert result.ess.mean() > 300
    assert_unbiased(result.log_likelihood, log_likelihood.sum(), 0.02)
    # The flow's own moments count as 20 of the particles, and never exceed the predictive's.
    slack = 0.04 if how == "float32" else 0.02
    assert_unbiased((result.mean.double() @ turn - mean) / variance.sqrt(), 0, slack)
    found = (turn.T @ result.cov.double() @ turn).diagonal(0, -2, -1)
    assert_unbiased(found / variance, 1, 0.06)


@pytest.mark.parametrize("df", [1.5, 2.5])
def test_families_with_a_leaner_density_keep_torchs_values_and_gradients(df):
    x, z = torch.rand(2, 7, 3) + 0.5, torch.tensor([[[0.0, 1, 4]], [[2, 0, 9]]])
    df, x = torch.tensor(df, requires_grad=True), x.requires_grad_()
    for make in (lambda: td.StudentT(df, x, 0.3), lambda: td.Poisson(df * x)):
        found, expected = TorchLaw(make(), x).terms(z, None), make().log_prob(z)
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(v.sum(), (df, x)) for v in (found, expected)))
    variance = TorchLaw(law := td.StudentT(df, x, 0.3), x).guide()[1].cov
    assert_close(variance, law.variance if df > 2 else torch.full_like(x, 4 * 0.3**2))


def ranges(x):
    return (x[..., None, :] - x.new_tensor([[2.0, 0], [0, 2], [-2, -2]])).norm(dim=-1)


PLANE = {
    "ranges without moments": (lambda x: Bare(td.Normal(ranges(x), 0.05)), [1.6, 1.6, 3.5]),
    "a ring": (lambda x: Bare(td.Normal(x.norm(dim=-1, keepdim=True), 0.05)), [1.0]),
    "coupled outliers": (
        lambda x: td.Cauchy(x @ x.new_tensor([[1, 1.0], [0, 0.5]]), 0.05),
        [1.0, 2],
    ),
    "many scales": (
        lambda x: td.Normal(0.0, x.exp().repeat(*[1] * (x.ndim - 1), 20)),
        [0.2, 3] * 20,
    ),
}


@pytest.mark.parametrize("problem", PLANE)
@torch.no_grad()
def test_in_a_plane_it_is_right_and_far_better_than_no_flow(problem):
    (law, z), grid = PLANE[problem], torch.cartesian_prod(*[torch.linspace(-5, 5, 601)] * 2)
    z = torch.tensor(z)
    log_joint = td.Normal(0.0, 1.0).log_prob(grid).sum(-1) + law(grid).log_prob(z).sum(-1)
    log_likelihood, mean, cov = quadrature(grid, log_joint)
    result, still = (
        make(one_step(law, [0.0, 0]))(z.expand(32, 1, -1), generator=seed())
        for make in (pf.PFGPF, pf.GPF)
    )
    slack, std = 4 / result.ess.mean(), cov.diag().sqrt()
    assert result.ess.mean() > max(5 * still.ess.mean(), 150)
    assert_unbiased(result.log_likelihood, log_likelihood, slack)
    assert_unbiased((result.mean - mean) / std, 0, slack)
    assert_unbiased((result.cov - cov) / std / std[:, None], 0, slack)


def run_heavy(gradient, z, index=0, **options):
    theta = torch.tensor([0.2, 0.3], requires_grad=True)
    model = one_step(lambda x: td.StudentT(3.0, x, theta[1]), theta[0].expand(6), **options)
    result = pf.PFGPF(model, gradient=gradient)(z, generator=seed(index))
    return torch.autograd.grad(result.log_likelihood[0], theta)[0], result.mean[0]


@pytest.mark.parametrize("gradient", ["importance", "pathwise"])
@pytest.mark.parametrize("elementwise", [True, False])
def test_gradients_with_a_missing_reading(gradient, elementwise):
    z, theta = (
        torch.tensor([-2, 0, 0.5, 1, 4, torch.nan]),
        torch.tensor([0.2, 0.3], requires_grad=True),
    )
    exact = sum(posterior(lambda x: td.StudentT(3.0, x, theta[1]), v, theta[0])[0] for v in z[:5])
    runs = [run_heavy(gradient, z.view(1, 1, 6), i, elementwise=elementwise)[0] for i in range(12)]
    assert_unbiased(torch.stack(runs), torch.autograd.grad(exact, theta)[0], 0.01)


@pytest.mark.parametrize("gradient", ["importance", "pathwise"])
def test_neither_neighbours_nor_reads_change_a_sequence(gradient, monkeypatch):
    z = torch.randn(3, 1, 6, generator=seed())
    alone = run_heavy(gradient, z)
    z[1], z[2] = torch.nan, 20 * z[2]
    assert_close(run_heavy(gradient, z), alone)
    monkeypatch.setattr("torchpfgpf.loop.stepping.can_read", lambda like: False)
    monkeypatch.setattr("torchpfgpf.loop.stepping.BranchFree", Control)
    assert_close(run_heavy(gradient, z), alone)


def test_a_learned_proposal_follows_the_readings_own_flow():
    model, z = one_step(FAMILIES["heavy tails"][0], [0.0] * 6), torch.linspace(-2, 4, 6)[None]
    proposal = pf.SplineProposal(6, 6)
    plain, led = (pf.PFGPF(model, proposal=p)(z, generator=seed()) for p in (None, proposal))
    assert_close([led.mean, led.log_likelihood], [plain.mean, plain.log_likelihood])
    gradients = torch.autograd.grad(led.log_likelihood, list(proposal.parameters()))
    assert all(g.isfinite().all() for g in gradients) and any(g.any() for g in gradients)


def test_a_table_has_the_moments_and_quantiles_of_its_density():
    nodes = 10 * torch.rand(300, generator=seed()).sort().values ** 2
    table, law = DensityTable(nodes, -2 * nodes), td.Exponential(2.0)
    assert_close(
        torch.cat(table.moments()), torch.stack([law.mean, law.variance]), atol=2e-3, rtol=0
    )
    scores = torch.linspace(-2, 3, 6)
    found = interpolate(table.normal_scores(), nodes, scores)[0]
    assert_close(found, law.icdf(torch.special.ndtr(scores)), atol=5e-3, rtol=0)
