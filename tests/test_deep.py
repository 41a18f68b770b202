"""Networks and many readings: the gradient's flow, the encoder, and the default gradient."""

import warnings

import numpy as np
import pytest
import torch
from support import (
    FILTERS,
    as_callable,
    assert_unbiased,
    gaussian_model,
    kalman,
    quadrature,
    seed,
)
from test_fused import traced_only  # noqa: F401
from test_training import trainer
from torch import distributions as td
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

import torchpfgpf as pf
from torchpfgpf.cli.main import main
from torchpfgpf.loop.controls import BranchFree
from torchpfgpf.training import FilterModule, SequenceData


def mlp(first, last, gain=1.0):
    network = nn.Sequential(nn.Linear(first, 32), nn.Tanh(), nn.Linear(32, last))
    network[2].weight.data *= gain
    return network


def model_of(size, observation, f=0.9, q=0.3):
    return pf.StateSpaceModel(
        pf.Gaussian([0.0] * size, 1), pf.GaussianTransition(f, q), observation
    )


def counted(fn, sizes):
    return lambda x: sizes.append(x.shape[1]) or fn(x)


def population(size, cells):
    loadings = torch.randn(size, cells, generator=seed()) / size**0.5
    return lambda x: td.Poisson((x @ loadings).exp())


def linear_network():
    layer = nn.Linear(6, 30, bias=False)
    parts = {"mean": torch.zeros(6), "cov": torch.eye(6), "f": 0.9 * torch.eye(6)}
    return layer, parts | {"q": 0.3 * torch.eye(6), "h": layer.weight.detach(), "r": torch.eye(30)}


@pytest.mark.parametrize("particles", [4, 32])
def test_a_linear_network_gives_the_kalman_filter(particles):
    layer, parts = linear_network()
    model = gaussian_model(**parts | {"h": layer})
    z = model.simulate(5, generator=seed())[1].detach()
    z[1, :7] = z[3] = torch.nan
    found, ((means, covs), _, total) = pf.PFGPF(model, particles)(z), kalman(z, **parts)
    assert_close((found.mean, found.cov), (means, covs))
    assert found.log_likelihood.item() == pytest.approx(total)
    assert found.ess.tolist() == pytest.approx([particles] * 5)


LAWS = {
    "binary": lambda value: td.Bernoulli(logits=value),
    "counts": lambda value: td.Poisson(value.exp()),
    "heavy": lambda value: td.StudentT(3.0, value, 1.0),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("scores", [False, True])
def test_a_decoders_posterior_is_that_of_quadrature(law, scores):
    decoder = mlp(2, 20, 4.0).requires_grad_(False)

    def score(x, z):
        return LAWS[law](decoder(x)).log_prob(z).sum(-1)

    sensors = pf.LogLikelihood(score) if scores else pf.Observation(lambda x: LAWS[law](decoder(x)))
    z = LAWS[law](decoder(torch.tensor([0.8, -1.0]))).sample()
    found = pf.PFGPF(model_of(2, sensors, 1.0, 0.0))(z.expand(32, 1, -1), generator=seed())
    grid = torch.cartesian_prod(*[torch.linspace(-6, 6, 241)] * 2)
    total, mean, cov = quadrature(grid, td.Normal(0, 1).log_prob(grid).sum(-1) + score(grid, z))
    assert_unbiased(found.log_likelihood, total, 0.005)
    assert_unbiased(found.mean[:, 0], mean, 0.005)
    assert_unbiased(found.cov[:, 0], cov, 0.005)


@pytest.mark.parametrize("gain", [1.0, 30.0, 1000.0])
def test_a_step_costs_no_more_however_sharp_the_networks_are(gain):
    decoder, drift, seen, moved = mlp(8, 40, gain), mlp(8, 8, gain**0.5), [], []
    sensors = pf.Observation(counted(lambda x: td.Bernoulli(logits=decoder(x)), seen))
    filt = pf.PFGPF(model_of(8, sensors, counted(drift, moved)), 32, bounded_cost=True)
    z = filt.model.simulate(6, 4, generator=seed())[1]
    state = filt(z[:, :1]).state
    seen.clear(), moved.clear()
    found = filt(z[:, 1:], state=state)
    # One look at two states; then in each step a regression, up to 13 rounds, and the particles.
    assert sum(seen) <= 2 + 5 * (64 + 13 * 16 + 32) and sum(moved) <= 2 + 5 * 32
    found.log_likelihood.sum().backward()
    assert all(p.grad.isfinite().all() for p in (*decoder.parameters(), *drift.parameters()))


def test_a_count_far_above_its_prediction_is_reached():
    layer = nn.Linear(2, 60).requires_grad_(False)
    layer.weight.copy_(torch.eye(2).repeat(30, 1))
    layer.bias.zero_()
    model = model_of(2, pf.Observation(lambda x: td.Poisson(layer(x).exp())), 1.0, 0.0)
    found = pf.PFGPF(model, 32)(torch.tensor([[1000.0, 1.0] * 30]))
    errors = (found.mean[0] - torch.tensor([np.log(1000), -0.016])) / found.std[0]
    assert errors.abs().max() < 2 / 32**0.5
    assert found.std[0, 0].item() == pytest.approx(30_000**-0.5, rel=(2 * 32) ** -0.5)


def test_many_readings_that_hide_a_second_mode_still_get_the_mixture():
    model = gaussian_model(0.3, 1.0, h=lambda x: x.square().expand(-1, -1, 100), r=4.0)
    found = pf.PFGPF(model)(torch.full((16, 1, 100), 1.5), generator=seed())
    grid = torch.linspace(-5, 5, 4001).unsqueeze(-1)
    log_joint = td.Normal(0.3, 1).log_prob(grid) + 100 * td.Normal(grid**2, 2).log_prob(
        0 * grid + 1.5
    )
    total, mean, cov = quadrature(grid, log_joint[:, 0])
    assert_unbiased(found.log_likelihood, total, 0.01)
    assert_unbiased(found.mean[:, 0], mean, 0.01)
    assert_unbiased(found.cov[:, 0], cov, 0.02)


@pytest.mark.parametrize("way", ["many sensors", "neural dynamics"])
def test_acoustic_targets_still_get_the_mixture(way):
    side = 10 if way == "many sensors" else 5
    truth = pf.models.Acoustic(sensors=torch.cartesian_prod(*[torch.linspace(0, 40, side)] * 2))
    x, z = truth.simulate(3, 3, generator=seed())
    f = truth.transition.matrix(x)
    f = pf.NeuralFunction(16, base=f) if way == "neural dynamics" else f
    move = pf.GaussianTransition(f, truth.transition.cov(x, None, 16).matrix()[0, 0])
    sizes, h = [], truth.observation.h.function.fn
    sensors = pf.GaussianObservation(counted(h, sizes), 0.01, observed=truth.observation.observed)
    with torch.no_grad():
        found = pf.PFGPF(pf.StateSpaceModel(truth.prior, move, sensors))(z, generator=seed())
    assert 240 in sizes  # The first step's anchors.
    errors = pf.metrics.omat(truth.positions(found.mean), truth.positions(x))
    assert errors[:, -1].median() < 1.5


def lorenz(law):
    truth = pf.models.Lorenz96(10)
    return pf.StateSpaceModel(truth.prior, truth.transition, pf.Observation(law))


FEW = {
    "population": lambda: model_of(8, pf.Observation(population(8, 200))),
    "counts": lambda: lorenz(lambda x: td.Poisson((x / 2).exp())),
    "heavy": lambda: lorenz(lambda x: td.StudentT(2.5, x, 0.5)),
}


@pytest.mark.parametrize("name", FEW)
def test_few_particles_are_enough(name):
    model = FEW[name]()
    z = model.simulate(15, 4, generator=seed())[1]
    few, many = (pf.PFGPF(model, n)(z, generator=seed()) for n in (32, 1024))
    # A fifth of a standard deviation adds 2% to the RMSE.
    assert ((few.mean - many.mean) / many.std).square().mean().sqrt() < 0.2
    assert (few.std / many.std).mean().item() == pytest.approx(1, abs=0.03)


class Largest(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, fn, types, args=(), kwargs=None):
        result = fn(*args, **(kwargs or {}))
        made = [v for v in tree_leaves(result) if isinstance(v, torch.Tensor) and not fn.is_view]
        self.numbers = max([self.numbers, *(v.numel() for v in made)])
        return result


@pytest.mark.parametrize("name", ["ekf", "ukf", "pfgpf"])
def test_no_array_is_readings_by_readings(name):
    h = torch.randn(3000, 2, generator=seed())
    filt = FILTERS[name](gaussian_model([0.0, 0.0], q=0.1, h=lambda x: (x @ h.T / 9).sin()), 32)
    z = filt.model.simulate(2, generator=seed())[1]
    z[1, ::2] = torch.nan
    with Largest() as gauge:
        filt(z)
    assert gauge.numbers <= 64 * 3000


def test_the_ukf_of_many_readings_is_the_textbooks():
    h, z = torch.randn(40, 2, generator=seed()), torch.randn(40, generator=seed(1))
    found = pf.UKF(gaussian_model([0.0, 0.0], h=lambda x: (x @ h.T / 2).exp()))(z[None])
    points = 3**0.5 * torch.cat([torch.zeros(1, 2), torch.eye(2), -torch.eye(2)])
    weights, values = torch.tensor([1 / 3] + [1 / 6] * 4), (points @ h.T / 2).exp()
    apart = values - weights @ values
    spread = (apart.T * weights) @ apart + torch.eye(40)
    gain = (points.T * weights) @ apart @ spread.inverse()
    assert_close(found.mean[0], gain @ (z - weights @ values))
    assert_close(found.cov[0], torch.eye(2) - gain @ spread @ gain.T)
    assert_close(found.log_likelihood, td.MultivariateNormal(weights @ values, spread).log_prob(z))


# Of the prior, and of the process noise.
WIDTHS = {
    "thin": ([1.0, 1e-8, 1.0], [0.3, 1e-10, 0.0]),
    "singular": ([1.0, 0.0, 0.0], [0.0, 0.0, 0.0]),
    "nearly known": ([1e-10] * 3, [1e-10] * 3),
    "wide": ([1e4] * 3, [100.0] * 3),
}
GUIDED = {name: FILTERS[name] for name in ("pfgpf", "pfgpf-edh", "pfgspf", "gpf")}
GUIDED["mixture"] = lambda model, n: pf.PFGPF(model, n, flow=pf.LEDH(4))


@pytest.mark.parametrize("sensors", ["h", "distribution", "network"])
@pytest.mark.parametrize(
    ("name", "width"), [(n, w) for n in GUIDED for w in WIDTHS if (n, w) != ("gpf", "wide")]
)
def test_the_default_gradient_is_the_kalman_filters(name, width, sensors):
    layer = nn.Linear(3, 40 if sensors == "network" else 2, bias=False).requires_grad_(False)
    noise = len(layer.weight) / 2
    observation = {
        "distribution": pf.Observation(lambda x: td.Normal(layer(x), noise**0.5)),
    }.get(sensors, pf.GaussianObservation(layer, noise))
    theta = torch.tensor([[0.9, 0.0, 0.3], [0.0, 1.0, 0.0], [0.2, 0.4, 0.7], [0.5, -1.0, 0.3]])
    theta.requires_grad_()
    z, (cov, q) = torch.randn(3, len(layer.weight), generator=seed()), WIDTHS[width]

    def exact(theta):
        parts = theta[3], np.diag(cov), theta[:3], np.diag(q), layer.weight
        return kalman(z, *parts, noise * np.eye(len(layer.weight)))[2]

    def slope():
        parts = pf.Gaussian(theta[3], cov), pf.GaussianTransition(as_callable(theta[:3]), q)
        found = GUIDED[name](pf.StateSpaceModel(*parts, observation), 1024)(z, generator=generator)
        return torch.autograd.grad(found.log_likelihood, theta)[0].flatten()

    generator, steps, fixed = seed(), 1e-5 * torch.eye(12).view(12, 4, 3), theta.detach()
    expected = torch.tensor([(exact(fixed + step) - exact(fixed - step)) / 2e-5 for step in steps])
    errors = torch.stack([slope() - expected for _ in range(6)]).norm(dim=-1)
    assert (errors / expected.norm()).max().item() < 0.2


JUMPS = {
    "uniform": lambda: pf.Observation(lambda x: td.Uniform(x - 1, x + 1)),
    "rounded": lambda: pf.GaussianObservation(lambda x: x + x.round(), 1.0),
    "compared": lambda: pf.GaussianObservation(lambda x: x + 2.0 * (x > 0), 1.0),
    "numpy": lambda: pf.GaussianObservation(lambda x: torch.from_numpy(x.detach().numpy()), 1.0),
    "no_grad": lambda: pf.GaussianObservation(torch.no_grad()(lambda x: 2 * x), 1.0),
    "edge": lambda: pf.Observation(lambda x: td.Normal(0 * (x + 1.2).sqrt() + x, 1.0)),
}


@pytest.mark.parametrize("kind", JUMPS)
def test_the_default_gradient_feels_a_jump(kind):
    mean, observation = torch.zeros(64, 1, requires_grad=True), JUMPS[kind]()
    model = pf.StateSpaceModel(pf.Gaussian(mean, 1.0), pf.GaussianTransition(1, 0), observation)
    found = pf.PFGPF(model)(torch.full((64, 1, 1), 0.7), generator=seed())
    # For a Gaussian prior of variance 1, the derivative by its mean is the posterior's mean.
    slopes = torch.autograd.grad(found.log_likelihood.sum(), mean)[0]
    assert_unbiased(slopes - found.mean[:, 0].detach(), 0.0, 0.005)


class World(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head, self.decoder = nn.GRUCell(3, 12), nn.Linear(12, 3), mlp(15, 10, 3.0)

    def move(self, x):
        memory = self.cell(x[:, 12:], x[:, :12])
        return torch.cat([memory, self.head(memory)], -1)

    def model(self):
        variances = [0.0] * 12 + [1.0] * 3
        sensors = pf.GaussianObservation(self.decoder, 0.25)
        return pf.StateSpaceModel(
            pf.Gaussian([0.0] * 15, variances), pf.GaussianTransition(self.move, variances), sensors
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_gradient_through_a_noiseless_memory(dtype):
    torch.set_default_dtype(dtype)
    world, z = World(), World().model().simulate(6, 2)[1].detach()

    def slope(filt):
        total = filt(z, generator=seed()).log_likelihood.sum()
        return torch.cat([v.flatten() for v in torch.autograd.grad(total, world.parameters())])

    expected = slope(pf.BootstrapFilter(world.model(), 20_000))
    error = (slope(pf.PFGPF(world.model(), 32)) - expected).norm() / expected.norm()
    assert error.item() < 0.2  # The bootstrap filter has 0.05 of its own.
    with pytest.warns(pf.FilterWarning, match="importance gradient's noise.*Leave `gradient` out"):
        slope(pf.PFGPF(world.model(), 32, gradient="importance"))


@pytest.mark.parametrize("name", ["pfpf", "published"])
def test_filters_without_the_default_gradient_say_so(name):
    for q, is_thin in ((0.1, False), (1e-8, True)):
        model = gaussian_model([0.0, 0.0], [1, q], nn.Parameter(torch.eye(2)), [1, q])
        with warnings.catch_warnings(record=True, action="always") as caught:
            FILTERS[name](model, 32)(torch.ones(2, 2))
        assert any("gradient='pathwise'" in str(w.message) for w in caught) == is_thin


class Exact(nn.Module):
    """The likelihood of z = x + N(0, 0.01) itself."""

    def forward(self, z):
        return z, torch.full_like(z, np.log(0.1))


@pytest.mark.parametrize("kind", [pf.PFGPF, pf.GPF])
@pytest.mark.parametrize("gradient", ["auto", "importance", "pathwise"])
def test_an_encoder_that_knows_the_likelihood_gives_the_kalman_filter(kind, gradient):
    q = pf.LearnableCovariance([0.3] * 4)
    model = model_of(4, pf.GaussianObservation(1.0, 0.01), q=q)
    z = model.simulate(4, 2, generator=seed())[1].detach()
    z[0, 1] = torch.nan
    found = kind(model, 16, proposal=pf.EncoderProposal(4, encoder=Exact()), gradient=gradient)(z)
    expected = pf.EKF(model)(z)
    assert_close((found.mean, found.cov), (expected.mean, expected.cov))
    slopes = [torch.autograd.grad(v.log_likelihood.sum(), q.log_scale) for v in (found, expected)]
    assert_close(*slopes, atol=0.1 if gradient == "importance" else 0.01, rtol=0)


@pytest.mark.parametrize("gradient", ["auto", "pathwise"])
@pytest.mark.slow
def test_an_encoder_learns_and_any_stays_right(gradient):
    model = model_of(3, pf.Observation(population(3, 12)))
    filt = pf.PFGPF(model, 16, proposal=pf.EncoderProposal(3, 12), gradient=gradient)
    z = model.simulate(3, 1024, generator=seed())[1].masked_fill(torch.rand(3, 12) < 0.1, torch.nan)
    before = filt(z[:64], generator=seed()).ess.mean()
    many = pf.PFGPF(model, 20_000, proposal=filt.proposal)(
        z[:1].expand(8, -1, -1), generator=seed()
    )
    expected = pf.PFGPF(model, 20_000)(z[0], generator=seed())
    assert_unbiased(many.log_likelihood.detach(), expected.log_likelihood, 0.02)
    module = FilterModule(filt, learn="proposal", max_grad_norm=1.0, seed=0)
    trainer(max_epochs=4).fit(module, SequenceData(z, fractions=(1, 0, 0)))
    # The pathwise gradient is the noisier: over seeds, it gains from 1.8 to 2.4 times.
    assert filt(z[:64], generator=seed()).ess.mean() > (2 if gradient == "auto" else 1.5) * before


def test_an_encoder_of_ones_own_gets_images():
    encoder = nn.Sequential(nn.Conv2d(1, 4, 3), nn.Flatten())
    model = model_of(
        2, pf.GaussianObservation(lambda x: x.repeat(1, 5)[:, :9].view(-1, 1, 3, 3), 1)
    )
    found = pf.PFGPF(model, proposal=pf.EncoderProposal(2, encoder=encoder))(
        torch.ones(2, 3, 1, 3, 3)
    )
    found.log_likelihood.sum().backward()
    assert encoder[0].weight.grad.all()


def test_an_encoder_trains_from_a_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["--simulation.num_sequences=50", "--trainer.max_epochs=1"]
    assert main(["fit", "--config", "encoder", *words]) == 0
    weights = torch.load("runs/fit/last.ckpt", weights_only=True)["state_dict"]
    assert weights["filter.proposal.encoder.last.bias"][0] != 0  # Where it starts.


def test_mistakes_with_an_encoder():
    model, proposal = gaussian_model([0.0, 0.0]), pf.EncoderProposal(2, 3)
    for call, message in (
        (lambda: pf.EncoderProposal(2), "`observation_size`, or an `encoder`"),
        (lambda: pf.PFGPF(model, flow=pf.EDH(), proposal=proposal), "takes the place"),
        (lambda: pf.PFGPF(model, proposal=proposal)([[1.0, 1.0]]), r"\(2, 3\).*\(2, 2\)"),
        (
            lambda: pf.GPF(model, proposal=pf.EncoderProposal(2, encoder=nn.Tanh()))([[1.0, 1.0]]),
            "log standard deviations",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            call()


LARGE = {
    "deep sensors": lambda: model_of(5, pf.GaussianObservation(mlp(5, 8), 0.3), mlp(5, 5)),
    "many readings": lambda: model_of(
        2, pf.Observation(population(2, 70)), q=pf.LearnableCovariance(0.3)
    ),
    "deep dynamics": lambda: model_of(5, pf.Observation(lambda x: td.StudentT(4.0, x)), mlp(5, 5)),
}


def large_run(kind, **options):
    filt = pf.PFGPF(LARGE[kind](), 32, bounded_cost=kind.startswith("deep"), **options)
    z = filt.model.simulate(3, 3, generator=seed())[1].detach()
    z[0, 1] = z[1, 2, 0] = torch.nan
    return filt, z


def with_gradients(filt, z):
    found = filt(z, generator=seed())
    return found.mean, torch.autograd.grad(found.log_likelihood.sum(), filt.parameters())


@pytest.mark.parametrize("kind", LARGE)
def test_the_pathwise_gradient_of_a_large_model_is_its_derivative(kind):
    filt, z = large_run(kind, gradient="pathwise")
    name, weight = next(filt.named_parameters())

    def total(scale):
        found = torch.func.functional_call(filt, {name: weight + scale}, (z, None, None, seed()))
        return found.log_likelihood

    assert torch.autograd.gradcheck(total, torch.tensor(0.01, requires_grad=True))


@pytest.mark.parametrize("kind", LARGE)
def test_a_large_model_gives_the_same_without_reads(kind, monkeypatch):
    filt, z = large_run(kind)
    expected = with_gradients(filt, z)
    monkeypatch.setattr("torchpfgpf.loop.stepping.Eager", lambda *_: BranchFree())
    assert_close(with_gradients(filt, z), expected)


@pytest.mark.parametrize("encodes", [False, True])
@pytest.mark.slow
def test_a_deep_model_is_traced_whole_and_runs_on_another_device(encodes, traced_only):  # noqa: F811
    filt, z = large_run("deep sensors", proposal=pf.EncoderProposal(5, 8) if encodes else None)
    expected = with_gradients(filt, z)
    filt.fused = True
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert_close(with_gradients(filt, z), expected)
    filt.fused = False
    filt.to("meta")(z.to("meta")).log_likelihood.sum().backward()
    assert all(weight.grad.is_meta for weight in filt.parameters())


def test_a_checkpoint_runs_the_steps_again_only_once():
    calls = []
    filt = pf.PFGPF(
        model_of(5, pf.GaussianObservation(mlp(5, 8), 0.3), counted(mlp(5, 5), calls)),
        32,
        bounded_cost=True,
    )
    state, z = filt(torch.ones(1, 8)).state, torch.ones(4, 8)
    calls.clear()
    checkpoint(lambda: filt(z, state=state).log_likelihood, use_reentrant=False)
    assert sum(count > 2 for count in calls) == 4


FAMILIES = {
    "negative binomial": (lambda v: td.NegativeBinomial(3.0, logits=v), True),
    "binomial": (lambda v: td.Binomial(5, logits=v), True),
    "labels": (lambda v: td.Categorical(logits=torch.stack([v, -v], -1)), True),
    "gamma": (lambda v: td.Gamma(2.0, v.exp()), True),
    "log-normal": (lambda v: td.LogNormal(v, 1.0), True),
    "uniform": (lambda v: td.Uniform(v - 3, v + 3), False),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("is_network", [False, True])
def test_only_a_smooth_likelihood_is_steered_by_its_gradient(family, is_network):
    (law, is_smooth), layer, sizes = FAMILIES[family], nn.Linear(2, 70), []
    weight = layer.weight.detach().clone()
    mean = counted(layer if is_network else lambda x: x @ weight.T, sizes)
    model = model_of(2, pf.Observation(lambda x: law(mean(x))))
    z = model.simulate(1, generator=seed())[1].detach()
    pf.PFGPF(model)(z, generator=seed())
    assert (8 in sizes) == is_smooth  # The points of a round.
