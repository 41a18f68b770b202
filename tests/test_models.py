"""Model parts, ready models and metrics."""

from itertools import permutations

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from scipy.integrate import solve_ivp
from support import assert_unbiased, gaussian_model, kalman, linear_parts, seed
from torch import distributions as td
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.models import Acoustic, Lorenz96, RangeOnly, SensorNetwork, SkewedT

COVARIANCES = {
    "number": 0.5,
    "variances": [0.5, 0.5],
    "matrix": 0.5 * np.eye(2),
    "learnable": pf.LearnableCovariance([0.5, 0.5], "full"),
    "callable number": lambda x: 0.5,
    "number for each state": lambda x: 0.5 + 0 * x[..., 0],
    "callable variances": lambda x: 0.5 + 0 * x,
    "callable matrix": lambda x: 0.5 * torch.eye(2),
    "matrix for each state": lambda x: torch.diag_embed(0.5 + 0 * x),
}


@pytest.mark.parametrize("form", COVARIANCES)
def test_every_form_of_covariance(form):
    z = torch.randn(2, 3, 2)
    models = [gaussian_model([0, 0], q=cov, r=cov) for cov in (COVARIANCES[form], 0.5)]
    assert_close(*(pf.UKF(model)(z).log_likelihood for model in models))
    # Two particles in two sequences make [B, K] look like a 2 x 2 matrix.
    assert_close(*(pf.BootstrapFilter(model, 2)(z, generator=seed()).mean for model in models))


@pytest.mark.parametrize("structure", ["scalar", "diagonal", "full"])
def test_a_learnable_covariance_starts_as_given_and_stays_valid(structure):
    initial = (
        torch.diag(torch.tensor([4.0, 1e-6]))
        if structure == "diagonal"
        else torch.tensor([[4, 1e-3], [1e-3, 1e-6]])
    )
    cov = pf.LearnableCovariance(initial, structure)
    assert_close(cov(), initial.diagonal() if structure == "diagonal" else initial)
    for parameter in cov.parameters():
        torch.nn.init.normal_(parameter, std=3)
    assert torch.linalg.cholesky_ex(cov() if cov().ndim == 2 else cov().diag()).info == 0


def test_a_prior_for_each_sequence():
    parts = linear_parts()
    means, covs = (
        torch.stack([parts["mean"], -parts["mean"]]),
        torch.stack([parts["cov"], 3 * parts["cov"]]),
    )
    for prior in (pf.Gaussian(means, covs), td.MultivariateNormal(means, covs)):
        plain = gaussian_model(**parts)
        model = pf.StateSpaceModel(prior, plain.transition, plain.observation)
        z = model.simulate(3, generator=seed())[1]
        expected = kalman(z[1], **{**parts, "mean": means[1], "cov": covs[1]})[0][0]
        assert_close(pf.PFGPF(model)(z).mean[1], expected)
        assert_close(
            pf.BootstrapFilter(model, 50_000)(z, generator=seed()).mean[1],
            expected,
            atol=0.05,
            rtol=0,
        )


def test_a_loaded_covariance_replaces_the_cached_factor():
    model = gaussian_model(q=1.0)
    model.load_state_dict(gaussian_model(q=3.0).state_dict())
    assert pf.EKF(model)([torch.nan]).cov.item() == pytest.approx(4)


def test_simulate_has_the_right_moments():
    parts = linear_parts()
    x, z = gaussian_model(**parts).simulate(1, 20_000, generator=seed())
    mean, cov = (v[0] for v in kalman(torch.full((1, 2), torch.nan), **parts)[0])
    centred, noise = x[:, 0] - mean, z[:, 0] - x[:, 0] @ parts["h"].T
    assert_unbiased(x[:, 0], mean)
    assert_unbiased(centred[:, :, None] * centred[:, None], cov)
    assert_unbiased(noise[:, :, None] * noise[:, None], parts["r"])


def test_a_multivariate_normal_sensor_can_be_partly_missing():
    parts = linear_parts()
    plain = gaussian_model(**parts)
    law = pf.Observation(lambda x: td.MultivariateNormal(x @ parts["h"].T, parts["r"]))
    z = torch.tensor([[1.0, torch.nan], [0.5, 0.2]])
    assert_close(
        pf.EKF(pf.StateSpaceModel(plain.prior, plain.transition, law))(z).mean,
        kalman(z, **parts)[0][0],
    )


@pytest.mark.parametrize(
    ("size", "df", "skew"), [(1, 7.0, 0.3), (1, 1.0, 2.0), (4, 2.5, -0.5), (144, 7.0, 0.3)]
)
def test_skewed_t_density_against_the_bessel_function(size, df, skew):
    root = torch.linalg.cholesky(0.5 + torch.eye(size))
    law = SkewedT(torch.zeros(size), root, df, torch.full((size,), skew))
    x = 3 * torch.randn(5, size, generator=seed())
    precision = torch.cholesky_inverse(root)
    a, b = df + (x @ precision * x).sum(-1), law.skew @ precision @ law.skew
    order, s = (df + size) / 2, (a * b).sqrt().numpy()
    expected = (
        np.log(2 * special.kve(order, s))
        - s
        + order / 2 * (b / a).log().numpy()
        + (x @ precision @ law.skew).numpy()
    )
    expected += (
        df / 2 * np.log(df / 2)
        - special.gammaln(df / 2)
        - size / 2 * np.log(2 * np.pi)
        - root.diag().log().sum().item()
    )
    np.testing.assert_allclose(law.log_prob(x), expected, atol=1e-6)
    symmetric = SkewedT(law.loc, root, df, 0 * law.skew).log_prob(x)
    np.testing.assert_allclose(
        symmetric, stats.multivariate_t(law.loc, root @ root.T, df).logpdf(x), atol=1e-6
    )


def test_skewed_t_is_normalised_and_its_draws_have_its_moments():
    line = SkewedT(torch.zeros(1), torch.ones(1, 1), 7.0, torch.tensor([0.3]))
    assert integrate.quad(lambda x: line.log_prob(torch.tensor([x])).exp().item(), -np.inf, np.inf)[
        0
    ] == pytest.approx(1)
    law = SkewedT(
        torch.ones(2),
        torch.tensor([[1.0, 0], [0.5, 1]]),
        12.0,
        torch.tensor([0.5, -0.3], requires_grad=True),
    )
    draws = law.rsample((100_000,))
    centred = draws - law.mean
    assert draws.requires_grad
    assert_unbiased(draws, law.mean)
    assert_unbiased(centred[:, :, None] * centred[:, None], law.covariance_matrix)


def test_acoustic_model():
    model = Acoustic([[10, 10, 0, 0], [30, 20, 0, 0]], [[0, 0], [10, 13], [40, 40]])
    x, z = model.simulate(40, 5, generator=seed())
    places = model.positions(x)
    assert places.min() >= 2 and places.max() <= 38
    distance = (places[..., None, :] - torch.tensor([[0, 0], [10, 13], [40, 40.0]])).norm(dim=-1)
    assert_unbiased((z - (10 / (distance + 0.1)).sum(-2)).flatten().square(), 0.01)
    h = model.observation.h.function.fn
    assert_close(h.with_jacobian(x[0, 0])[1], torch.func.jacrev(h)(x[0, 0])[:, [0, 1, 4, 5]])
    means = model.positions(model.draw_prior_means(50, seed()))
    assert means.min() >= 0 and means.max() <= 40 and means.std(0).min() > 5


def test_the_default_tracks_the_acoustic_targets():
    x, z = Acoustic().simulate(15, 5, generator=seed(1))
    model = Acoustic(prior_mean=Acoustic().draw_prior_means(5, seed(2)))
    for dtype in (torch.float64, torch.float32):
        mean = pf.PFGPF(model)(z.to(dtype), generator=seed(3)).mean
        assert (
            pf.metrics.omat(model.positions(mean), model.positions(x.to(dtype))).mean(-1).median()
            < 0.73
        )


def test_a_target_right_beside_a_sensor():
    """Within centimetres the signal is a spike, which an undamped flow would jump across."""
    model = Acoustic([[10.3, 9.6, 0, 0]], prior_std=(0.5, 0.1))
    x = torch.tensor([[[10.04, 10.03, 0, 0]]])
    z = model.observation(x, None).sample(seed())
    result = pf.PFGPF(model)(z.expand(32, -1, -1), generator=seed(1))
    # The posterior is a ring of radius 0.05. A miss by one centimetre costs about 1,000 nats.
    assert result.log_likelihood.quantile(0.1) > -10
    assert (result.mean[:, 0, :2] - 10).norm(dim=-1).median() < 0.06


def test_the_default_is_calibrated_on_the_sensor_network():
    model = SensorNetwork()
    x, z = model.simulate(6, 6, generator=seed(1))
    result = pf.PFGPF(model, 200, flow=pf.EDH())(z, generator=seed(2))
    assert result.ess.mean() > 80
    assert_unbiased(pf.metrics.coverage(result.mean, result.std, x).mean(-1), 0.95)


def test_lorenz96_against_an_ode_solver():
    def rate(_, x):
        return [(x[(i + 1) % 6] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(6)]

    x = Lorenz96(6, dt=0.1, process_std=0).simulate(2, generator=seed())[0]
    np.testing.assert_allclose(
        x[1], integrate.solve_ivp(rate, (0, 0.1), x[0], rtol=1e-9).y[:, -1], atol=0.02
    )


@pytest.mark.parametrize("components", [1, 3])
@pytest.mark.slow
def test_range_only_tracks_a_circle(components):
    model = RangeOnly([1, 0, 1.57], [0.01, 0.01, 0.1], range_components=components)
    anchors = torch.tensor([[-2.0, -2], [2, -2], [0, 3]]).repeat(40, 1)
    u = torch.cat([torch.tensor([0.1, 0.5, 0.5]).expand(120, -1), anchors], -1)
    x, z = model.simulate(120, 8, u, seed())
    result = pf.PFGPF(model, 128, flow=pf.LEDH(3))(z, u, generator=seed(1))
    assert_unbiased(pf.metrics.nees(result.mean, result.cov, x).mean(-1), 3)
    angle = torch.tensor(0.05 * 120)
    assert_unbiased(x[:, -1, :2], [angle.cos(), angle.sin()], 0.05)


def test_neural_function_starts_as_its_base():
    x, u = torch.randn(2, 5, 3), torch.randn(2, 5, 1)
    assert_close(
        pf.NeuralFunction(3, 1, base=lambda x, u: x[..., :1] * u, input_size=1)(x, u),
        x[..., :1] * u,
    )
    assert_close(pf.NeuralFunction(3, base=1.0)(x), x)


def test_metrics():
    a, b = torch.randn(2, 4, 2, generator=seed())
    for p in (1, 2):
        best = min(
            ((a[list(order)] - b).norm(dim=-1) ** p).mean() ** (1 / p)
            for order in permutations(range(4))
        )
        assert_close(pf.metrics.omat(a, b, p), best)
    cov = torch.tensor([[2.0, 1], [1, 2]])
    assert_close(pf.metrics.nees(a[0], cov, b[0]), (a - b)[0] @ cov.inverse() @ (a - b)[0])
    assert pf.metrics.mse(torch.tensor([1.0, 3]), torch.zeros(2)) == 5
    assert pf.metrics.coverage(torch.zeros(2), torch.ones(2), torch.tensor([1.95, -1.97])) == 0.5
    with pytest.raises(ValueError, match="shape"):
        pf.metrics.mse(a, b[0])


def test_lorenz63_follows_its_equations():
    def rate(_, state):
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    x, z = pf.models.Lorenz63(prior_std=0, observed=[2]).simulate(2, generator=seed())
    exact = solve_ivp(rate, (0, 0.5), [1.509, -1.531, 25.46], t_eval=[0.25, 0.5], rtol=1e-10)
    assert_close(x, torch.tensor(exact.y.T), atol=1e-3, rtol=0)
    assert z.shape == (2, 1)


@pytest.mark.parametrize("hidden", [[128], [16, 16, 16]])
@torch.no_grad()
def test_neural_dynamics_do_not_overflow(hidden):
    network, x = (
        pf.NeuralFunction(10, base=1.0, hidden_sizes=hidden).float(),
        torch.randn(8, 10).float(),
    )
    network.network[-1].weight.normal_()
    for _ in range(2000):
        x = network(x)
    assert x.square().isfinite().all() and x.abs().max() > 1e3
