"""`pf.check`. It goes by the clock, so these give it far more time than it needs."""

import math

import pytest
import torch
from support import gaussian_model, seed
from torch import distributions as td
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.checking.choice import chosen
from torchpfgpf.checking.report import Candidate
from torchpfgpf.cli.reproduce.experiment import read_protocol
from torchpfgpf.cli.reproduce.runs import Runner
from torchpfgpf.numerics.labels import order_like

pytestmark = pytest.mark.slow


def checked(filt, z, *args):
    return pf.check(filt, z, *args, generator=seed(), seconds=120)


def linear(r=0.3):
    return gaussian_model(f=0.8, q=pf.LearnableCovariance(0.2), r=r)


def test_an_exact_filter_passes_and_is_left_as_it_was():
    filt = pf.EKF(linear(), fused=True).float()
    z = filt.model.simulate(12, 3, generator=seed())[1]
    z[0, 3], state = math.nan, torch.get_rng_state()
    report = checked(filt, z, None, [12, 11, 2])
    assert {finding.status for finding in report.findings.values()} == {"ok"}
    assert report.findings["accuracy"].value < 0.05 and report.findings["likelihood"].value == 0
    assert report.findings["calibration"].value == pytest.approx(0.95, abs=0.04)
    assert (
        "first 11 steps of sequences 0, 1" in str(report) and len(pf.plots.check(report).axes) == 4
    )
    assert filt.fused and filt.model.dtype == torch.float32 and state.equal(torch.get_rng_state())
    assert all(weight.grad is None for weight in filt.parameters())


def test_the_monte_carlo_error_is_that_of_many_runs():
    filt = pf.BootstrapFilter(linear(0.01), 64)
    z = filt.model.simulate(12, generator=seed())[1].detach()
    spread = filt(z.expand(400, -1, -1), generator=seed()).log_likelihood.std().item()
    assert 0.5 < checked(filt, z).findings["likelihood"].value / spread < 2


def test_a_wrong_model_is_told_from_a_wrong_filter():
    z = gaussian_model(f=0.8, q=0.2, r=3.0).simulate(60, generator=seed())[1]
    report = checked(pf.EKF(linear()), z)
    assert report.problems == ("innovations",) and "too large" in str(report)


def test_the_innovations_are_of_every_sequence():
    z = linear().simulate(170, 3, generator=seed())[1].detach()
    z[2] += 30
    report = checked(pf.EKF(linear()), z, None, [2, 170, 160])
    assert "170 steps of sequence 1 " in str(report) and "innovations" in report.problems
    assert report.findings["warnings"].text.startswith("sequence 2, step 0")


def test_a_filter_that_does_not_suit_gets_a_better_one():
    model = gaussian_model(0.3, 1.0, 0.95, 0.1, torch.square, 0.1)
    report = checked(pf.EKF(model), model.simulate(6, 4, generator=seed())[1])
    assert {"accuracy", "calibration"} <= set(report.problems)
    assert not report.recommended.startswith(("EKF", "UKF"))


def test_a_field_gets_a_better_radius():
    model = pf.StateSpaceModel(
        pf.Gaussian(torch.zeros(60), 1.0),
        pf.GaussianTransition(0.9, 0.2),
        pf.GaussianObservation(1.0, 0.1),
        locations=range(60),
    )
    z = model.simulate(8, 2, generator=seed())[1]
    report = checked(pf.LocalFlowFilter(model, 8, 500.0), z)
    assert report.findings["accuracy"].status == "not checked"
    better = eval(report.recommended, {"model": model, **vars(pf)})
    assert better.radius < 2 and "calibration" not in checked(better, z).problems


@pytest.mark.parametrize("name", ["regimes", "a dying count"])
def test_whole_numbers_get_the_bootstrap_filter(name):
    table, levels = torch.tensor([[0.95, 0.05], [0.1, 0.9]]), torch.tensor([-1, 1.5])
    parts = (
        td.Categorical(torch.ones(2)),
        pf.Transition(lambda x: td.Categorical(table[x.long()])),
        pf.GaussianObservation(lambda x: levels[x.long()], 0.64),
    )
    if name == "a dying count":
        parts = (
            td.Poisson(5.0),
            pf.Transition(lambda x: td.Poisson(1.5 * x)),
            pf.Observation(lambda x: td.Poisson(0.5 * x + 0.01)),
        )
    report = checked(pf.PFGPF(pf.StateSpaceModel(*parts)), [3.0, 2, 1] + [0] * 9)
    assert "warnings" in report.problems and report.recommended.startswith("BootstrapFilter")


def test_float32_is_found_out():
    torch.set_default_dtype(torch.float32)
    model = gaussian_model(1e6, 1e-4, q=1e-4, r=1e-4)
    z = model.double().simulate(10, generator=seed())[1].numpy()
    with pytest.warns(pf.FilterWarning, match="float32"):
        assert "precision" in checked(pf.EKF(model.float()), z).problems


def test_what_cannot_be_checked_says_why():
    score = pf.LogLikelihood(lambda x, z: -0.5 * ((x - z) / 0.1).square().sum(-1))
    model = pf.StateSpaceModel(pf.Gaussian([[0.0] * 12] * 2, 1), pf.GaussianTransition(1, 1), score)
    report = pf.check(pf.PFGPF(model, 32), torch.zeros(2, 3, 12), seconds=8)
    for topic in ("innovations", "calibration", "gradient", "accuracy"):
        assert report.findings[topic].status == "not checked"
    assert report.recommended is None and len(pf.plots.check(report).axes) == 4


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (torch.zeros(3, 2), {}, "`z` has shape"),
        ([math.nan], {}, "no observation"),
        ([1.0], {"seconds": 0}, "`seconds`"),
    ],
)
def test_mistakes(z, options, message):
    with pytest.raises(ValueError, match=message):
        pf.check(pf.PFGPF(gaussian_model(h=[[1.0]])), z, **options)


@pytest.mark.parametrize(
    ("own", "other", "expected"),
    [
        ((0.02, 1), (0.05, 0.7), "own"),
        ((0.02, 1), (0.05, 0.3), "other"),
        ((0.2, 1), (0.05, 1.5), "other"),
        ((0.2, 1), (0.05, 30), "own"),
        ((0.6, 1), (0.05, 30), "other"),
    ],
)
def test_the_choice(own, other, expected):
    assert chosen([Candidate("own", *own), Candidate("other", *other)], 0.01, True)[0] == expected


def test_labels_are_put_in_order():
    x, order = torch.randn(5, 4, 3), torch.rand(5, 4).argsort()
    shuffled = x.take_along_dim(order[..., None], 1).flatten(1) + 0.01
    index = order_like(x.flatten(1), shuffled, torch.ones(5, 12), 4)
    assert_close(shuffled.gather(-1, index), x.flatten(1) + 0.01)


def test_a_reproduced_tables_coverage_is_blind_to_the_labels(tmp_path):
    experiment, rows = read_protocol("reproduce-acoustic")
    runner = Runner(experiment, tmp_path, 0, True, torch.device("cpu"), torch.float64)
    filt = runner._build(next(row for row in rows if "default" in row.name))
    (found,) = runner._run(filt, range(1), 5)
    x, z = runner.tracks[0]
    runner.tracks[0] = x.roll(4, -1), z
    assert runner._run(filt, range(1), 5)[0]["coverage"] == found["coverage"]
    assert sum(found["coverage"]) / 5 > 0.8


def test_a_banks_mean_does_not_mix_its_targets():
    sorted_pair = pf.GaussianObservation(lambda x: x.sort(-1).values, 0.01)
    parts = pf.Gaussian([0.0, 0.0], 9), pf.GaussianTransition(1, 0.01), sorted_pair
    found = pf.PFGSPF(pf.StateSpaceModel(*parts, exchangeable=2))([[-2, 2]] * 3, generator=seed())
    assert found.components.weights[-1].sort().values[-2] > 0.1
    assert_close(found.mean[-1].sort().values, torch.tensor([-2.0, 2]), atol=0.1, rtol=0)
    assert found.std[-1].max() < 0.15
