"""The ensemble filters' mathematics, against the Kalman filter, quadrature and plain loops."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy import sparse
from support import assert_unbiased, kalman, linear_parts, seed
from torch import distributions as dist
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.localisation.neighbourhoods import local
from torchpfgpf.localisation.quadrature import Line, tilted
from torchpfgpf.loop.controls import Eager
from torchpfgpf.step.control import Control

NAN = float("nan")
both = pytest.mark.parametrize("kind", [pf.LocalFlowFilter, pf.EnKF])


def field(observation, locations, period=None, std=1.0, transition=None):
    prior = pf.Gaussian(torch.zeros(len(locations)), std**2)
    transition = transition or pf.GaussianTransition(1.0, 0.0)
    return pf.StateSpaceModel(prior, transition, observation, locations=locations, period=period)


def updated(filt, z):
    """The members before an update by ``z``, and the state after it, without cross-validation."""
    before = filt.predict(filt.initial_state(), generator=seed(0))
    before._carry["fresh"].zero_()
    return before.members, filt.update(before, z)


@both
@pytest.mark.parametrize("radius", [None, 1000.0])
def test_many_members_give_the_kalman_filter(kind, radius):
    parts = linear_parts()
    model = pf.StateSpaceModel(
        pf.Gaussian(parts["mean"], parts["cov"]),
        pf.GaussianTransition(parts["f"], parts["q"]),
        pf.GaussianObservation(parts["h"], parts["r"]),
        locations=[0, 1, 2],
    )
    z = model.simulate(8, generator=seed(1))[1]
    z[2], z[4, 0] = NAN, NAN
    (mean, cov), _, total = kalman(z, **parts)
    result = kind(model, 2000, radius)(z.expand(24, -1, -1), generator=seed(2))
    assert_unbiased(result.mean, mean, 2e-3)
    assert_unbiased(result.std, cov.diagonal(0, 1, 2).sqrt(), 2e-3)
    assert_unbiased(result.log_likelihood, total, 1e-2)


@both
@pytest.mark.parametrize("members", [4, 30])
def test_a_global_update_is_the_symmetric_square_root(kind, members):
    h, z = torch.randn(9, 6, generator=seed(1)), torch.randn(9, generator=seed(2))
    model = field(pf.GaussianObservation(h, 0.5), range(6))
    before, state = updated(kind(model, members, None), z)
    mean, apart = before.mean(0), (before - before.mean(0)) / math.sqrt(members - 1)
    rows = apart @ h.T / math.sqrt(0.5)
    inner = torch.eye(members) + rows @ rows.T
    weights = torch.linalg.solve(inner, rows @ (z - h @ mean) / math.sqrt(0.5))
    moved = torch.linalg.solve(torch.tensor(scipy.linalg.sqrtm(inner).real), apart)
    assert_close(state.mean, mean + weights @ apart)
    assert_close(
        state.members - state.mean,
        moved * (members - 1) ** 0.5 * (1 + weights @ weights / members).sqrt(),
    )
    law = dist.MultivariateNormal(h @ mean, h @ apart.T @ apart @ h.T + 0.5 * torch.eye(9))
    assert_close(state.log_likelihood, law.log_prob(z))


@both
def test_a_readings_weight_falls_with_its_distance(kind):
    # The places are a radius apart or more, so each is a centre. The last is near by the period.
    places, z = torch.tensor([0.0, 2.0, 4.5, 9.0, 17.0]), torch.tensor([1.5])
    model = field(pf.GaussianObservation(torch.eye(5)[:1], 0.3), places, period=20)
    before, state = updated(kind(model, 8, 2.0), z)
    cov, distances = before.T.cov(), places.minimum(20 - places)
    weights = (-((distances / 2) ** 2) / 2).exp() * (distances < 6)
    shift = cov[0] * weights / (0.3 + weights * cov[0, 0]) * (z - before[:, 0].mean())
    assert_close(state.mean - before.mean(0), shift, atol=1e-6, rtol=0)


@both
def test_the_local_likelihood_is_near_the_exact_one(kind):
    places = torch.arange(60.0)
    cov = (-((places - places[:, None]) / 2).square() / 2).exp() + 0.01 * torch.eye(60)
    model = pf.StateSpaceModel(
        pf.Gaussian(torch.zeros(60), cov),
        pf.GaussianTransition(1.0, 0.0),
        pf.GaussianObservation(1.0, 0.5),
        locations=places,
    )
    z = model.simulate(1, 12, generator=seed(1))[1]
    exact = dist.MultivariateNormal(torch.zeros(60), cov + 0.5 * torch.eye(60)).log_prob(z[:, 0])
    alone = dist.Normal(0.0, math.sqrt(1.51)).log_prob(z[:, 0]).sum(-1)
    found = kind(model, 400, 6.0)(z, generator=seed(2)).log_likelihood
    assert (found - exact).abs().mean() < 0.1 * (alone - exact).abs().mean()


SENSORS = {
    "student": lambda x: dist.StudentT(2.2, x, 0.5),
    "poisson": lambda x: dist.Poisson((x / 2 + 1).exp()),
    "bernoulli": lambda x: dist.Bernoulli(logits=3 * x),
    "probability": lambda x: dist.Bernoulli(x.sigmoid()),
    "scale": lambda x: dist.Normal(0.0, (x / 1.5).exp()),
    "lognormal": lambda x: dist.LogNormal(x / 2, 1.0),
    "gamma": lambda x: dist.Gamma(3.0, (-x).exp()),
    "outliers": lambda x: dist.MixtureSameFamily(
        dist.Categorical(x.new_tensor([0.9, 0.1]).expand(*x.shape, 2)),
        dist.Normal(x.unsqueeze(-1), x.new_tensor([0.4, 3.0])),
    ),
}


def exact_moments(sensor, z, mean, std, span=12):
    x = mean + std * torch.linspace(-span, span, 48001)[:, None]
    logs = sensor(x).log_prob(z) + dist.Normal(mean, std).log_prob(x) + (x[1] - x[0]).log()
    centre = (logs.softmax(0) * x).sum(0)
    return logs.logsumexp(0), centre, (logs.softmax(0) * (x - centre).square()).sum(0)


@pytest.mark.parametrize("elementwise", [True, False])
@pytest.mark.parametrize("name", SENSORS)
def test_a_lone_reading_gives_its_posteriors_moments(name, elementwise):
    sensor = SENSORS[name]
    model = field(pf.Observation(sensor, elementwise=elementwise), 10 * torch.arange(12))
    z = model.simulate(1, generator=seed(1))[1][0]
    before, state = updated(pf.LocalFlowFilter(model, 500, 1.0), z)
    log_mass, mean, variance = exact_moments(sensor, z, before.mean(0), before.std(0))
    assert_close(state.mean, mean, atol=0.02, rtol=0)
    assert_close(state.std, variance.minimum(before.var(0)).sqrt(), atol=0, rtol=0.03)
    assert_close(state.log_likelihood, log_mass.sum(), atol=0.1, rtol=0)


def test_a_reading_informs_both_its_location_and_its_scale():
    def sensor(x):
        return dist.Normal(x[..., :1], (x[..., 1:] / 2).exp())

    z = torch.tensor([2.5])
    before, state = updated(pf.LocalFlowFilter(field(pf.Observation(sensor), [0, 0]), 4000), z)
    x = dist.MultivariateNormal(before.mean(0), before.T.cov()).sample((10**6,))
    logs = sensor(x).log_prob(z)[:, 0]
    assert_close(state.mean, logs.softmax(0) @ x, atol=0.03, rtol=0)
    assert_close(state.log_likelihood, logs.exp().mean().log(), atol=0.02, rtol=0)


def test_labels_are_read_through_their_logits():
    def sensor(x):
        return dist.Categorical(logits=x.unsqueeze(-1) * x.new_tensor([-1.0, 0.0, 1.5]))

    z = torch.tensor([0.0, 1.0, 2.0])
    model = field(pf.Observation(sensor), [0, 10, 20])
    before, state = updated(pf.LocalFlowFilter(model, 2000, 1.0), z)
    # The normalised logits are curved in the state, so this is an approximation.
    assert_close(
        state.mean, exact_moments(sensor, z, before.mean(0), before.std(0))[1], atol=0.15, rtol=0
    )


@pytest.mark.parametrize("control", [Control(), Eager(True)])
@pytest.mark.parametrize(
    ("sensor", "std", "far"),
    [
        (lambda x: dist.Normal(x, 1.0), 300.0, 1),
        (lambda x: dist.Normal(x, 1.0), 3.0, 3),
        (SENSORS["student"], 10.0, 1),
        (lambda x: dist.Normal(x.square(), 1.0), 3.0, 1),
    ],
)
def test_narrow_far_and_double_peaks_are_found(sensor, std, far, control):
    z = sensor(std * far * torch.linspace(0.7, 2, 14)).mean + 0.3
    ones = torch.ones(1, 1, 14)
    found = tilted(
        Line(lambda t: sensor(std * t).log_prob(z), lambda: 0 * ones, 0 * ones, ones), control
    )
    log_mass, mean, variance = exact_moments(sensor, z, torch.zeros(14), std)
    assert_close(found.log_mass[0], log_mass, atol=0.15, rtol=0)
    assert ((std * found.mean[0] - mean).abs() < 0.1 * variance.sqrt()).all()
    assert_close(std**2 * found.variance[0], variance, atol=0, rtol=0.15)


def test_a_narrow_support_is_found_under_a_wide_prior():
    observation = pf.Observation(lambda x: dist.Uniform(x - 0.1, x + 0.1), elementwise=True)
    z = torch.tensor([3.0, -11.0, 0.7])
    state = updated(pf.LocalFlowFilter(field(observation, [0, 10, 20], std=10.0), 50, 1.0), z)[1]
    assert_close(state.mean, z, atol=0.05, rtol=0)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_neighbourhoods_agree_with_all_the_distances(axes):
    rng, period = np.random.default_rng(axes), np.array([12.0, 0.0, 0.0])[:axes]
    states = np.concatenate([rng.uniform(0, 12, (150, axes)), rng.normal(5, 0.1, (80, axes))])
    readings = rng.uniform(-4, 16, (90, axes))
    near = local(states.repeat(2, 0), readings, 1.5, period)
    served = torch.cat([group.states.flatten() for group in near.groups])
    assert (served[near.slots] == torch.arange(460)[:, None]).all()
    assert_close(near.shares.sum(1), torch.ones(460))
    weights = torch.cat(
        [
            torch.zeros(len(group.roots), 90)
            .scatter_add(1, group.readings, group.roots.square())
            .repeat_interleave(group.states.shape[1], 0)
            for group in near.groups
        ]
    )
    apart = np.abs(states.repeat(2, 0)[:, None] - readings)
    apart[..., 0] = np.minimum(apart[..., 0] % 12, -apart[..., 0] % 12)
    exact = torch.tensor(np.exp(-np.square(apart / 1.5).sum(-1) / 2))
    errors = (weights[near.slots] * near.shares[..., None]).sum(1) - exact
    assert errors[exact > 0.05].abs().mean() < 0.08
    owned = [v.readings[:, : v.joint.shape[1]][v.joint == 1] for v in near.groups]
    assert sorted(torch.cat(owned).tolist()) == list(range(90))


@pytest.mark.parametrize("period", [None, 3000])
def test_readings_are_placed_among_the_states_that_they_read(period):
    at = torch.tensor([0, 17, 1499, 1500, 2047, 2998])

    def sensor(x):  # A difference, whose weights add up to nothing.
        return dist.Poisson((x[..., at] - x[..., at + 1]).exp())

    z, found = torch.tensor([3.0, 0.0, 1.0, 5.0, 2.0, 0.0]), []
    for locations in (None, at + 0.5):
        model = field(pf.Observation(sensor, locations=locations), range(3000), period)
        before, state = updated(pf.LocalFlowFilter(model, 10, 5.0), z)
        found.append(state.mean - before.mean(0))
    assert (found[0] - found[1]).norm() < 0.05 * found[1].norm()


@both
def test_sensors_in_a_dict_are_those_of_one_observation(kind):
    h, places = torch.eye(12), torch.cartesian_prod(torch.arange(3.0), torch.arange(4.0))
    z = torch.randn(7, generator=seed(1))
    one = pf.GaussianObservation(sparse.csr_array(h[:7].numpy()), 0.5)
    several = {
        "a": pf.GaussianObservation(h[:3].to_sparse(), 0.5, locations=places[:3]),
        "b": pf.Observation(lambda x: dist.Normal(x[..., 3:7], math.sqrt(0.5))),
    }
    first = updated(kind(field(one, places), 9, 0.9), z)[1]
    second = updated(kind(field(several, places), 9, 0.9), {"a": z[:3], "b": z[3:]})[1]
    assert_close((first.members, first.log_likelihood), (second.members, second.log_likelihood))


def lorenz(sensor, size=40, forcing=8.0):
    ready = pf.models.Lorenz96(size, forcing=forcing, process_std=0.0)
    observation = pf.Observation(sensor, elementwise=True)
    return pf.StateSpaceModel(
        ready.prior, ready.transition, observation, locations=range(size), period=size
    )


def error_and_coverage(filt, x, z):
    result = filt(z, generator=seed(2))
    mean, std, x = (value[:, 150:] for value in (result.mean, result.std, x))
    return (mean - x).square().mean(-1).sqrt().mean(), pf.metrics.coverage(mean, std, x).mean()


def test_a_scale_is_read_where_the_enkf_is_blind():
    model = lorenz(SENSORS["scale"])
    x, z = model.simulate(300, 2, generator=seed(1))
    error, covered = error_and_coverage(pf.LocalFlowFilter(model, 20), x, z)
    assert error < 0.3 and 0.9 < covered < 0.99
    with pytest.warns(pf.FilterWarning, match="learns nothing"):
        assert error_and_coverage(pf.EnKF(model, 20, 6.0), x, z)[0] > 3


@pytest.mark.parametrize(("forcing", "noise", "most"), [(7.0, 1.0, 0.5), (8.0, 0.8, 0.25)])
def test_inflation_meets_a_wrong_model_and_ignores_a_wrong_noise(forcing, noise, most):
    x, z = lorenz(lambda x: dist.Normal(x, 1.0)).simulate(400, 2, generator=seed(1))
    model = lorenz(lambda x: dist.Normal(x, noise), forcing=forcing)
    error, covered = error_and_coverage(pf.LocalFlowFilter(model, 20, 4.0), x, z)
    assert error < most and covered > 0.8


@both
def test_a_saturated_reading_changes_nothing(kind):
    model = field(
        pf.Observation(lambda x: dist.Bernoulli(logits=x + 900), elementwise=True), [0, 1]
    )
    before, state = updated(kind(model, 8, 1.0), torch.ones(2))
    assert_close(state.members, before, rtol=0, atol=1e-4)


def test_what_is_never_read_is_never_inflated():
    model = field(pf.GaussianObservation(torch.eye(30)[:3], 0.1), range(30))
    filt = pf.LocalFlowFilter(model, 6, 2.0)
    result = filt(torch.linspace(0, 0.5, 50)[:, None].expand(-1, 3), generator=seed(0))
    assert_close(result.std[-1, 15:], result.std[0, 15:])


@both
def test_angles_may_wrap_in_the_state_and_the_readings(kind):
    def wrapped(x):
        return torch.remainder(x + math.pi, math.tau) - math.pi

    def model(wrap, angles):
        return pf.StateSpaceModel(
            pf.Gaussian([3.0, -3.0, 0.0], 0.04),
            pf.GaussianTransition(lambda x: wrap(x + 0.3), 0.01),
            pf.GaussianObservation(wrap, 0.05, angles=angles),
            angles=angles,
            locations=range(3),
        )

    plain, turning = model(lambda x: x, None), model(wrapped, range(3))
    z = plain.simulate(20, generator=seed(1))[1]
    first, second = (
        kind(v, 16, 2.0)(w, generator=seed(2)) for v, w in ((plain, z), (turning, wrapped(z)))
    )
    assert_close(wrapped(first.mean - second.mean), 0 * first.mean)
    assert_close(first.log_likelihood, second.log_likelihood)


@pytest.mark.parametrize("rate", [-0.7, lambda x: -0.7 * x, sparse.eye_array(4) * -0.7])
def test_a_diffusion_spreads_the_members_as_it_should(rate):
    step = {} if isinstance(rate, float) else {"max_step": 0.1}
    transition = pf.ContinuousTransition(rate, 0.5, dt=1.0, **step)
    filt = pf.EnKF(field(pf.GaussianObservation(1.0, 1.0), range(4), transition=transition), 2000)
    found = filt.forecast(filt.initial_state(8), 1, generator=seed(0)).states.std.square()
    assert_unbiased(found.reshape(-1), math.exp(-1.4) + 0.5 * (1 - math.exp(-1.4)) / 1.4, 1e-3)


def drifting(size, unit=1.0, noise=0.1, **options):
    return pf.StateSpaceModel(
        pf.Gaussian(torch.zeros(size), 1.0),
        pf.GaussianTransition(lambda x: 0.5 * x + 0.24 * (x.roll(1, -1) + x.roll(-1, -1)), 0.1),
        pf.GaussianObservation(options.pop("h", 1.0), noise, **options),
        locations=unit * torch.arange(size),
        period=unit * size,
    )


@pytest.mark.parametrize("unit", [2**-8, 1024.0])
def test_the_default_radius_follows_the_spacing(unit):
    z = drifting(50).simulate(3, generator=seed())[1]
    found, usual = (pf.LocalFlowFilter(drifting(50, v))(z, generator=seed()) for v in (unit, 1.0))
    assert_close(found.mean, usual.mean, atol=1e-5, rtol=0)
    twice = torch.cartesian_prod(torch.arange(5), torch.arange(5)).repeat(2, 1) * unit
    model = drifting(50)
    model = pf.StateSpaceModel(model.prior, model.transition, model.observation, locations=twice)
    assert pf.LocalFlowFilter(model).radius == pytest.approx(6 * unit)


@pytest.mark.parametrize("kind", [pf.LocalFlowFilter, pf.EnKF])
@pytest.mark.parametrize(("noise", "radius"), [(0.1, 6.0), (0.1, 1.0), (1e-3, 6.0)])
def test_a_static_variable_keeps_honest_intervals(kind, noise, radius):
    model = pf.StateSpaceModel(
        pf.Gaussian(torch.zeros(120), 1.0),
        pf.GaussianTransition(
            lambda x: x * torch.tensor([0.8] * 60 + [1] * 60), [0.36] * 60 + [0] * 60
        ),
        pf.GaussianObservation(lambda x: x[..., :60] + x[..., 60:], noise),
        locations=torch.arange(60).repeat(2),
        period=60,
    )
    x, z = model.simulate(100, 2, generator=seed())
    found = kind(model, 32, radius)(z, generator=seed(1))
    is_covered = ((found.mean - x).abs() < 1.96 * found.std)[:, -20:].double()
    assert is_covered[..., :60].mean() > 0.85 and is_covered[..., 60:].mean() > 0.85
    assert (found.mean - x)[:, -1, 60:].square().mean() < (0.6 if noise == 0.1 else 3)


def test_precise_sensors_keep_honest_intervals():
    model = pf.models.Lorenz96(60, process_std=0.1, observation_std=0.01)
    x, z = model.simulate(60, generator=seed())
    found = pf.LocalFlowFilter(model, 20)(z, generator=seed(1))
    assert pf.metrics.coverage(found.mean, found.std, x)[20:].mean() > 0.88


def test_a_moving_sensor_is_followed_or_refused():
    def read(x, u):
        return x.gather(-1, u.long())

    model, u = drifting(100, noise=0.01, h=read), (37.0 * torch.arange(12) % 100)[:, None]
    z = model.simulate(12, inputs=u, generator=seed())[1]
    found, exact = pf.LocalFlowFilter(model, 64)(z, u, generator=seed()), pf.EKF(model)(z, u)
    assert_close(read(found.mean, u), read(exact.mean, u), atol=0.1, rtol=0)
    with pytest.raises(ValueError, match="different places in different sequences"):
        pf.LocalFlowFilter(model)(torch.stack([z, z]), torch.stack([u, u.flip(0)]))
    with pytest.raises(ValueError, match="away from its `locations`"):
        pf.LocalFlowFilter(drifting(100, h=read, locations=[0]))(z, u)
