"""Training on segments of long recordings, and over a horizon."""

from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from scipy.optimize import minimize
from scipy.stats import norm
from support import FILTERS, curved_model, every_filter, gaussian_model, kalman, seed
from test_training import ALL, observations, pytestmark, trainer, unknown_noise  # noqa: F401
from torch import distributions as td
from torch import nn
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.training import FilterModule, SequenceData
from torchpfgpf.training.horizon import forecast_likelihood
from torchpfgpf.training.segments import Beliefs
from torchpfgpf.training.windows import Window

STILL = partial(torch.optim.SGD, lr=0.0)


@pytest.mark.parametrize("window", [None, 3])
@pytest.mark.parametrize("split", ["time", "sequence"])
def test_segments_score_what_one_pass_does(window, split):
    filt, lengths, u = pf.EKF(curved_model()), [40, 23, 31], torch.randn(3, 40, 1)
    x, z = (value.detach() for value in filt.model.simulate(40, 3, u, seed()))
    z[0, 5:19] = z[1, 8, 0] = torch.nan
    logged = []
    for segment in (None, 7):
        data = SequenceData(
            z, u, lengths, x, split=split, fractions=(0.4, 0.3, 0.3), segment=segment, batch_size=5
        )
        fitter = trainer(max_epochs=2, num_sanity_val_steps=1)
        fitter.fit(module := FilterModule(filt, window=window, optimizer=STILL), data)
        logged.append({key: float(value) for key, value in fitter.callback_metrics.items()})
        logged[-1] |= fitter.test(module, data, verbose=False)[0]
    for key in ("train/loss", "val/loss", "test/loss", "test/mse"):
        assert logged[1][key] == pytest.approx(logged[0][key], rel=1e-5)


@pytest.mark.parametrize("q", [0.0, 0.5])
def test_the_first_pass_mends_what_it_found_in_mid_recording(q):
    """Without noise the filter never forgets, so every later start from the prior is wrong."""
    z = 5 + torch.randn(3000, 1, generator=seed())
    filt = pf.EKF(gaussian_model(q=q, r=pf.LearnableCovariance(1.0)))
    fitter, module = trainer(max_epochs=1), FilterModule(filt, optimizer=STILL)
    fitter.fit(module, SequenceData(z, segment=100, **ALL))
    exact = kalman(z, [0.0], [[1.0]], [[1.0]], [[q]], [[1.0]], [[1.0]])[2] / 3000
    assert fitter.callback_metrics["train/log_likelihood"].item() == pytest.approx(exact, abs=1e-4)
    assert fitter.global_step == 1


@every_filter
def test_one_recording_trains_noise_and_prior(name):
    start = nn.Parameter(torch.tensor(0.0))
    model = gaussian_model(start, 1.0, 0.8, pf.LearnableCovariance(2.0), r=0.3)
    z = observations(100, 1)
    z[0, 0] = 3.0
    module = FilterModule(FILTERS[name](model, 32), lr=0.15, seed=1)
    trainer(max_epochs=12).fit(module, SequenceData(z, segment=5, batch_size=80, **ALL))
    assert model.transition.cov.learned() < 0.6 and start > 0.25


def test_kept_beliefs_follow_the_weights():
    z, model = observations(60, 1), unknown_noise()
    filt = pf.EKF(model)
    late = partial(torch.optim.lr_scheduler.StepLR, step_size=3, gamma=0.0)
    fitter = trainer(max_epochs=9)
    fitter.fit(FilterModule(filt, lr=0.4, lr_scheduler=late), SequenceData(z, segment=4, **ALL))
    exact = filt(z).log_likelihood.item() / 60
    assert model.transition.cov.learned() < 0.5
    assert fitter.callback_metrics["train/log_likelihood"].item() == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("name", ["ekf", "ukf", "pfgpf"])
@pytest.mark.parametrize(("segment", "window"), [(None, None), (None, 4), (5, None), (5, 2)])
def test_the_horizon_scores_forecasts(name, segment, window, monkeypatch):
    """With a horizon of 2, every step is an origin."""
    monkeypatch.setattr("torchpfgpf.training.horizon._PATHS", 20_000)
    z = observations(12, 2)
    z[0, 6] = torch.nan
    terms, lengths = [], [12, 9]
    for rows, length in zip(z, lengths, strict=True):
        (means, covs), *_ = kalman(rows[:length], [0.0], [[1.0]], [[0.8]], [[2.0]], [[1]], [[0.3]])
        for t, (mean, variance) in enumerate(zip(means.flatten(), covs.flatten(), strict=True)):
            for value in rows[t + 1 : min(t + 3, length), 0]:
                mean, variance = 0.8 * mean, 0.64 * variance + 2
                terms.append(norm.logpdf(value, mean, (variance + 0.3) ** 0.5))
    module = FilterModule(
        FILTERS[name](unknown_noise(), 8), horizon=2, window=window, optimizer=STILL
    )
    fitter = trainer(max_epochs=1)
    fitter.fit(module, SequenceData(z, None, lengths, segment=segment, **ALL))
    logged = fitter.callback_metrics["train/forecast_log_likelihood"]
    assert logged.item() == pytest.approx(np.nanmean(terms), abs=0.005)


@every_filter
def test_every_filter_trains_over_a_horizon(name):
    model, u = curved_model(), torch.randn(30, 1)
    z = model.simulate(30, inputs=u, generator=seed())[1].detach()
    module = FilterModule(FILTERS[name](model, 32), horizon=6)
    before, fitter = [p.clone() for p in model.parameters()], trainer(max_epochs=1)
    fitter.fit(module, SequenceData(z, u, segment=4))
    assert not any(torch.equal(a, b) for a, b in zip(before, model.parameters(), strict=True))
    logged = fitter.callback_metrics
    assert module.skipped_batches == 0 and logged["val/forecast_log_likelihood"].isfinite()


def test_a_horizon_finds_the_slow_mode_that_one_step_misses():
    """A first-order model with exact readings, of a slow state behind noisy ones."""
    z = gaussian_model(f=0.97, q=0.06, r=1.0).simulate(2000, generator=seed())[1]
    decay, y = nn.Parameter(torch.tensor(0.7)), z.flatten().numpy()
    model = gaussian_model(f=decay, q=pf.LearnableCovariance(1.0), r=1e-4)
    module = FilterModule(pf.PFGPF(model), horizon=10, lr=0.05, seed=0)
    trainer(max_epochs=80).fit(module, SequenceData(z, segment=5, batch_size=400, **ALL))

    def cost(a, q, k):
        return -norm.logpdf(
            y[k:], a**k * y[:-k], (q * (1 - a ** (2 * k)) / (1 - a**2)) ** 0.5
        ).mean()

    one_step, both = (
        minimize(
            lambda p, n=n: cost(*p, 1) + np.mean([cost(*p, k + 1) for k in range(n)]), [0.5, 1]
        ).x[0]
        for n in (1, 10)
    )
    assert both > one_step + 0.04 and decay.item() == pytest.approx(both, abs=0.015)


@pytest.mark.filterwarnings("ignore:skipped batch")
def test_a_fit_recovers_from_an_update_that_loses_every_forecast():
    """With a square of 1 in f, paths overflow within the horizon."""
    z = gaussian_model(f=0.8, q=0.3, r=0.1).simulate(400, generator=seed())[1]
    square = nn.Parameter(torch.zeros(()))
    model = gaussian_model(f=lambda x: 0.8 * x + square * x * x.abs(), q=0.3, r=0.1)
    model.square = square
    kick = LambdaCallback(
        on_train_batch_start=lambda fit, *_: fit.global_step == 40 and square.data.fill_(1.0)
    )
    module = FilterModule(pf.EKF(model), horizon=20, seed=0)
    data = SequenceData(z, segment=2, batch_size=32, **ALL)
    trainer(max_steps=140, callbacks=[kick]).fit(module, data)
    assert abs(square) < 0.1 and module.skipped_batches < 20


def test_a_few_paths_leave_the_noise_unbiased():
    """The readings are precise, so that no path comes near one."""
    z = gaussian_model(f=0.8, q=1.0, r=1e-4).simulate(1500, generator=seed())[1]
    model = gaussian_model(f=0.8, q=pf.LearnableCovariance(3.0), r=1e-4)
    module = FilterModule(pf.EKF(model), horizon=4, lr=0.1, seed=0)
    trainer(max_epochs=50).fit(module, SequenceData(z, segment=4, batch_size=400, **ALL))
    assert model.transition.cov.learned().item() == pytest.approx(1.0, abs=0.1)


def test_paths_of_whole_numbers_have_a_gradient(monkeypatch):
    """x ~ Poisson(rate) whatever came before, and z ~ N(x, 1): the forecast has known moments."""
    monkeypatch.setattr("torchpfgpf.training.horizon._PATHS", 20_000)
    rate, z = nn.Parameter(torch.tensor(20.0)), torch.tensor([[[20.0], [30.0]]])
    model = gaussian_model(20.0, 1.0)
    model.transition = pf.Transition(lambda x: torch.distributions.Poisson(rate + 0 * x))
    filt = pf.BootstrapFilter(model)
    window = Window.of({"z": z}, model)
    found = forecast_likelihood(filt, window, filt(z, generator=seed()), 1, seed())[0]
    exact = torch.distributions.Normal(rate, (rate + 1).sqrt()).log_prob(z[0, 1, 0])
    assert_close(*(torch.autograd.grad(v, rate) for v in (found, exact)), rtol=0.05, atol=0)


@pytest.mark.parametrize("kind", ["count", "positive"])
def test_forecasts_start_from_states_that_the_model_allows(kind):
    scale, given = nn.Parameter(torch.tensor(1.0)), []

    def move(x):
        given.append(x)
        rate = scale * (0.1 + 0.5 * x)
        return td.Poisson(rate) if kind == "count" else td.Gamma(2.0, 2 / rate)

    prior = td.Poisson(torch.ones(1)) if kind == "count" else td.Gamma(torch.full((1,), 2.0), 2.0)
    model = pf.StateSpaceModel(prior, pf.Transition(move), pf.GaussianObservation(1.0, 4.0))
    model.scale, make = scale, pf.BootstrapFilter if kind == "count" else pf.PFGPF
    data = SequenceData(model.simulate(12, 4, generator=seed())[1].detach(), **ALL)
    trainer(max_steps=2).fit(FilterModule(make(model, 64), horizon=3), data)
    starts = torch.cat([x.flatten() for x in given if x.shape[1] == 8])
    assert (starts == starts.round()).all() if kind == "count" else (starts > 0).all()


def test_what_autograd_holds_does_not_grow_with_the_recording():
    def held(steps):
        sizes = []
        module = FilterModule(pf.GPF(unknown_noise(), 32), horizon=2)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            trainer(max_steps=1).fit(
                module, SequenceData(observations(steps, 1), segment=4, batch_size=4, **ALL)
            )
        return sum(sizes)

    assert held(400) == pytest.approx(held(48), rel=0.2)


def test_mistakes():
    with pytest.raises(ValueError, match="`segment` must be"):
        SequenceData(observations(), segment=0)
    with pytest.raises(ValueError, match="`horizon` is for"):
        FilterModule(pf.EKF(unknown_noise()), loss="mse", horizon=3)
    each = gaussian_model(torch.zeros(4, 1), q=pf.LearnableCovariance(1.0))
    with pytest.raises(ValueError, match="one prior for all"):
        trainer(max_epochs=1).fit(
            FilterModule(pf.EKF(each)), SequenceData(observations(), segment=5)
        )


def test_segments_resume_to_the_same_weights(tmp_path):
    def module():
        return FilterModule(
            pf.GPF(unknown_noise(), 32), window=2, horizon=3, seed=1, optimizer=torch.optim.Adam
        )

    data, whole, resumed = (
        SequenceData(observations(40, 1), segment=4, batch_size=3),
        module(),
        module(),
    )
    trainer(max_steps=15).fit(whole, data)
    first = trainer(max_steps=9)
    first.fit(module(), data)
    first.save_checkpoint(tmp_path / "a.ckpt")
    trainer(max_steps=15).fit(resumed, data, ckpt_path=tmp_path / "a.ckpt", weights_only=True)
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("split", [(1, 0, 0), (0.501, 0.499, 0)])
def test_the_first_pass_takes_a_turning_recording_side_by_side(split):
    """The stretches find the angle on other turns, and a later part starts off the grid."""
    parts = (
        pf.GaussianTransition(lambda x: x + 0.3, 0.01),
        pf.GaussianObservation(1, 0.01, angles=[0]),
    )
    model = pf.StateSpaceModel(pf.Gaussian(0, 1), *parts, angles=[0])
    data = SequenceData(model.simulate(2000, generator=seed())[1], segment=32, fractions=split)
    filt, calls = pf.EKF(model), []
    filt.register_forward_hook(lambda *_: calls.append(0))
    Beliefs.found(filt, data.train_dataloader().dataset.tiling, seed())
    assert len(calls) < 15  # Of 63 segments.
