"""Faults that filtering libraries are known for, each with its right value, for every filter."""

import math
import pickle

import numpy as np
import pytest
import torch
from support import (
    FILTERS,
    SMOOTHERS,
    as_callable,
    assert_unbiased,
    every_filter,
    gaussian_model,
    seed,
)
from torch.testing import assert_close

import torchpfgpf as pf

NAN = float("nan")
RUNS, PARTICLES = 16, 2000
either_form = pytest.mark.parametrize(
    "form", [lambda h: h, as_callable], ids=["matrix", "callable"]
)


def run(name, model, z, inputs=None, method="forward", **options):
    """Independent runs; None for a filter that rightly asks for the transition density."""
    z = torch.as_tensor(z).expand(RUNS, -1, -1)
    filt = FILTERS[name](model, PARTICLES, **options)
    if name.startswith("pfpf") and not model.transition._full_rank:
        with pytest.raises(pf.FilterError, match="needs the transition density"):
            filt(z, inputs)
        return None
    return getattr(filt, method)(z, inputs, generator=seed())


def check(name, result, **expected):
    # The paper's Euler steps and sample covariances leave a small bias of their own.
    slack = 1e-9 if name in ("ekf", "ukf") else 4e-3
    for field, value in expected.items() if result else ():
        assert_unbiased(
            getattr(result, field).detach().reshape(RUNS, -1), torch.tensor(value).flatten(), slack
        )


def unit_model(name, mean=0.0, variance=1.0, **options):
    """A predictive of this variance; PFPF needs part of it to come from the process noise."""
    q = 0.5 * variance if name.startswith("pfpf") else 0.0
    return gaussian_model(mean, variance - q, q=q, **options)


@every_filter
@either_form
def test_angle_wrap(name, form):
    model = unit_model(name, 3.1, 0.01, h=form(1.0), r=0.01, angles=[0])
    check(name, run(name, model, [[-3.1]]), mean=math.pi, cov=0.005)


@every_filter
@either_form
def test_one_sensor_missing(name, form):
    r = torch.tensor([[1, 0.5], [0.5, 1]], requires_grad=True)
    result = run(name, unit_model(name, h=form([[1.0], [1.0]]), r=r), [[2, NAN]])
    check(name, result, mean=1.0, cov=0.5, log_likelihood=-1 - 0.5 * math.log(4 * math.pi))
    (gradient,) = torch.autograd.grad(result.log_likelihood.mean(), r)
    assert_close(gradient, torch.tensor([[0.25, 0], [0, 0]]), atol=0.03, rtol=0)


@every_filter
@either_form
def test_singular_noise_and_a_known_start(name, form):
    q = np.array([[0.25, 0.5], [0.5, 1]])
    model = gaussian_model([0, 0], 0, q=q, h=form([[1.0, 0]]))
    check(name, run(name, model, [[1.0]]), mean=[0.2, 0.4], cov=0.8 * q)


@every_filter
def test_irregular_time(name):
    result = run(name, gaussian_model(q=lambda x, u: u), [[NAN]] * 4, [0, 1, 0, 3])
    check(name, result, cov=[1.0, 2, 2, 5])
    assert result is None or not result.log_likelihood.any()


@every_filter
def test_the_prior_is_one_step_before_the_first_observation(name):
    check(name, run(name, gaussian_model(1, 1, 2, 1), [[0.0]]), mean=1 / 3)


@every_filter
def test_inputs_go_with_their_own_step(name):
    model = gaussian_model(0, 0, lambda x, u: x + u)
    for method in ["forward", "smooth"] if name in SMOOTHERS else ["forward"]:
        check(name, run(name, model, [[NAN]] * 3, [1, 10, 100], method), mean=[1.0, 11, 111])


@every_filter
def test_shapes_are_not_guessed(name):
    filt = FILTERS[name](unit_model(name), 50)
    z = torch.tensor([1.0, 2, 3])
    assert filt(z).mean.shape == (3, 1)
    assert_close(filt(z, generator=seed()).mean, filt(z[:, None], generator=seed()).mean)
    with pytest.raises(ValueError, match=r"\(1, 3\).*\(1, 1\)"):
        filt(z[None])


@every_filter
@pytest.mark.parametrize(
    "z", [[1], np.array([1]), torch.tensor([1])], ids=["list", "array", "tensor"]
)
def test_integers_and_arrays(name, z):
    result = FILTERS[name](unit_model(name, torch.tensor([0])), 20000)(z, generator=seed())
    assert result.mean.item() == pytest.approx(0.5, abs=0.03)


@every_filter
def test_a_seed_repeats_and_spares_the_global_generator(name):
    model = pf.StateSpaceModel(
        torch.distributions.Laplace(0.0, 1.0),
        pf.Transition(lambda x: torch.distributions.StudentT(6.0, x.sin(), 0.5)),
        pf.Observation(lambda x: torch.distributions.Poisson(x.exp())),
    )
    before = torch.get_rng_state()
    z = model.simulate(3, generator=seed())[1]
    first, again, other = (FILTERS[name](model, 50)(z, generator=seed(s)).mean for s in (1, 1, 2))
    assert torch.equal(first, again) and torch.equal(first, other) == (name in ("ekf", "ukf"))
    assert torch.equal(torch.get_rng_state(), before)


@every_filter
@torch.no_grad()
@pytest.mark.slow
def test_long_online_use(name):
    filt = FILTERS[name](gaussian_model(q=0.1), 16)
    state = filt.step(filt.initial_state(), 0.5)
    size = sum(value.numel() for value in [*state._carry.values(), state.cov, state._record])
    pickled = len(pickle.dumps(state))
    for _ in range(10_000 if name == "pfgpf" else 100):
        state = filt.step(state, 0.5)
    assert size == sum(
        value.numel() for value in [*state._carry.values(), state.cov, state._record]
    )
    assert abs(len(pickle.dumps(state)) - pickled) < 64
    assert torch.equal(pickle.loads(pickle.dumps(state)).mean, state.mean)


@every_filter
@either_form
def test_far_outlier(name, form):
    with pytest.warns(pf.FilterWarning, match="sequence 0, step 0") as caught:
        result = run(name, unit_model(name, h=form(1.0)), [[100.0]])
    assert len(caught) == 1
    assert result.mean.isfinite().all() and result.log_likelihood.isfinite().all()
    # The rest weigh 50 standard deviations out by a sampled prior, which no sample can do.
    if name in ("ekf", "ukf", "pfgpf", "pfgpf-edh", "pfgspf", "flow", "flow-edh"):
        check(name, result, mean=50.0, cov=0.5, log_likelihood=-2500 - 0.5 * math.log(4 * math.pi))


@every_filter
def test_likelihood_between_resamplings(name):
    exact = -math.log(2 * math.pi) - 0.5 * math.log(3) - 1 / 3
    assert exact == pytest.approx(-2.7205, abs=1e-4)
    resamples = name == "bootstrap" or name.startswith("pfpf")
    for options in [{"resample_threshold": t} for t in (0, 0.5, 1)] if resamples else [{}]:
        check(name, run(name, gaussian_model(), [[1.0], [1.0]], **options), log_likelihood=exact)
        noisy = -math.log(2 * math.pi) - 0.5 * math.log(8) - 3 / 16
        check(
            name, run(name, gaussian_model(q=1.0), [[1.0], [1.0]], **options), log_likelihood=noisy
        )


@every_filter
@either_form
def test_diffuse_prior_in_float32(name, form):
    result = run(
        name, unit_model(name, variance=1e8, h=form(1.0)), torch.ones(1, 1, dtype=torch.float32)
    )
    assert result.cov.dtype == torch.float32 and (result.cov >= 0).all()
    # Without an exact flow, a sample of this prior has no particle near the observation.
    if name not in ("gpf", "bootstrap", "published"):
        assert_unbiased(result.cov, 1.0, 4e-3)


@every_filter
@either_form
def test_sigma_points_are_fresh(name, form):
    check(
        name, run(name, gaussian_model(f=form(1.0), q=1, h=form(1.0)), [[3.0]]), mean=2.0, cov=2 / 3
    )


@every_filter
@either_form
def test_gradient_at_a_singular_covariance(name, form):
    p, shift = torch.ones(RUNS, requires_grad=True), torch.zeros(RUNS, requires_grad=True)
    cov = torch.diag_embed(torch.stack([p, 0 * p], -1))
    model = gaussian_model(torch.stack([0 * p, shift], -1), cov, h=form([[1.0, 1.0]]))
    if result := run(name, model, [[2.0]]):
        by_variance, by_known_mean = torch.autograd.grad(result.log_likelihood.sum(), [p, shift])
        assert_unbiased(by_variance, 0.25, 4e-3)
        if name != "published":  # Its sample density cannot see a direction without spread.
            assert_unbiased(by_known_mean, 1.0, 4e-3)


@either_form
def test_fewer_particles_than_states(form):
    model = gaussian_model([0] * 50, 1, form(0.9 * torch.eye(50)), 1, form(torch.eye(50)))
    x, z = model.simulate(20, generator=seed())
    error, best = (
        (f(z, generator=seed(1)).mean - x).square().mean()
        for f in (pf.PFGPF(model, 20), pf.EKF(model))
    )
    assert error < 1.1 * best
    with pytest.raises(ValueError, match="20 particles in 50 dimensions"):
        pf.PFGPF.as_published(model, 20)
