"""Data that have more digits than float32 keep them, however they are given."""

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from support import FILTERS, every_filter, kalman, seed
from torch import distributions as td
from torch import nn

import torchpfgpf as pf
from torchpfgpf.training import FilterModule, SequenceData, maximum_likelihood

START = 5.4e6 + 0.3
RNG = np.random.default_rng(0)
Z = START + 0.05 * (RNG.normal(size=30).cumsum() + RNG.normal(size=30))
(MEAN, COV), _, TOTAL = kalman(Z[:, None], [START], [[0.01]], [[1]], [[0.0025]], [[1]], [[0.0025]])


@pytest.fixture(autouse=True)
def float32():
    torch.set_default_dtype(torch.float32)


def walk(f=1, q=0.0025, observation=None):
    parts = pf.Gaussian(START, 0.01), pf.GaussianTransition(f, q)
    return pf.StateSpaceModel(*parts, observation or pf.GaussianObservation(1, 0.0025))


def error(mean):
    return ((mean - MEAN)[:, 0] / COV[:, 0, 0] ** 0.5).abs().max()


def identity():
    layer = nn.Linear(1, 1, bias=False)
    nn.init.ones_(layer.weight)
    return layer


@every_filter
def test_an_array_is_filtered_as_a_float64_tensor_is(name):
    found, same = (FILTERS[name](walk(), 64)(z, generator=seed()) for z in (Z, torch.tensor(Z)))
    assert torch.equal(found.mean, same.mean)


@pytest.mark.parametrize("kind", [np.array, list, pd.Series])
@pytest.mark.parametrize("f", ["number", "closure", "network", "distribution"])
def test_no_kind_of_data_or_of_model_loses_digits(kind, f):
    one = torch.ones(1, 1)
    model = {
        "number": walk,
        "closure": lambda: walk(lambda x: x @ one),
        "network": lambda: walk(identity()),
        "distribution": lambda: walk(
            observation=pf.Observation(lambda x: td.MultivariateNormal(x, 0.0025 * one))
        ),
    }[f]()
    filt = pf.PFGPF(model)
    found = filt(kind(Z), generator=seed())
    assert error(found.mean) < 0.02
    assert filt.forecast(found.state, 2).states.mean[-1].item() == pytest.approx(
        MEAN[-1].item(), abs=0.01
    )


def test_online_steps_start_from_the_exact_prior():
    filt = pf.EKF(walk())
    state, means = filt.initial_state(), []
    for z in Z.tolist():
        means.append((state := filt.step(state, z)).mean)
    assert error(torch.stack(means)) < 1e-5


def test_timestamps_as_inputs():
    times = 1.7e9 + np.arange(5.0)
    model = pf.StateSpaceModel(
        pf.Gaussian(0, 0), pf.GaussianTransition(lambda x, t: t - 1.7e9, 0), walk().observation
    )
    filt = pf.EKF(model)
    for found in (
        filt(torch.full((5,), torch.nan), times).mean,
        filt.forecast(filt.initial_state(), 5, times).states.mean,
        model.simulate(5, inputs=times)[0],
    ):
        assert found.flatten().tolist() == [0, 1, 2, 3, 4]


def test_fits_keep_the_digits():
    model = walk(q=pf.LearnableCovariance(0.0025))
    module = FilterModule(pf.EKF(model))
    trainer = lightning.Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    (found,) = trainer.predict(module, SequenceData(Z, fractions=(1, 0, 0)))
    assert error(found["mean"][0]) < 1e-3
    assert TOTAL <= maximum_likelihood(module.filter, Z).log_likelihood < TOTAL + 2


def test_what_stays_in_float32():
    small = Z - START
    model = pf.StateSpaceModel(pf.Gaussian(0, 1), walk().transition, walk().observation)
    assert pf.EKF(model)(small.tolist()).mean.dtype == torch.float32
    assert pf.EKF(model.to("cpu"))(small).mean.dtype == torch.float64
    assert pf.EKF(model).float()(small).mean.dtype == torch.float32
    neural = pf.StateSpaceModel(
        model.prior, pf.GaussianTransition(identity(), 1), model.observation
    )
    assert pf.EKF(neural)(small).mean.dtype == torch.float32


def test_rounding_on_request_warns_where_it_blurs():
    filt = pf.EKF(walk(lambda x, u: x + u[..., 1:] - u[..., :1], 1.0)).float()
    with pytest.warns(pf.FilterWarning, match=r"`z`.*\.double\(\)"):
        filt(Z[:1], [[0, 0]])
    with pytest.warns(pf.FilterWarning, match="`inputs`"):
        filt.step(filt.initial_state(), np.nan, [1248444187, 1248444197])
