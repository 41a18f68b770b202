"""A gradient that is absent or wrong: a fit refuses the first, and `pf.check` finds both."""

import pytest
import torch
from support import gaussian_model, seed
from test_training import ALL, pytestmark, trainer  # noqa: F401
from torch import distributions as td
from torch import nn

import torchpfgpf as pf
from torchpfgpf.training import FilterModule, SequenceData, maximum_likelihood

IN_BED = [3.0, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def school():
    """Influenza in a boarding school in 1978, as a chain of binomial draws."""
    rates = nn.Parameter(torch.tensor([1.5, 0.5, 0.8]))  # The last is the share that is reported.

    def day(x):
        well, ill = x.clamp(min=0).round().unbind(-1)
        caught = td.Binomial(well, 1 - (-rates[0] * ill / 763).exp()).sample()
        return torch.stack([well - caught, ill + caught - td.Binomial(ill, rates[1]).sample()], -1)

    reports = pf.Observation(lambda x: td.Normal(rates[2] * x[..., 1:], 30.0))
    model = pf.StateSpaceModel(pf.Gaussian([760.0, 3.0], 0.0), pf.Transition(day), reports)
    model.rates = rates
    return model, torch.tensor(IN_BED), r"rates\[0, 1\]"


def through(spoil, name="gain"):
    gain = nn.Parameter(torch.tensor(0.7))
    model = gaussian_model(f=lambda x: spoil(gain) * x, q=pf.LearnableCovariance(0.3), h=torch.sinh)
    model.gain = gain
    return model, gaussian_model(f=0.9, q=0.3, h=torch.sinh).simulate(40, generator=seed())[1], name


ABSENT = {
    "a simulator": school,
    "item": lambda: through(lambda gain: gain.item()),
    "rounding": lambda: through(lambda gain: (2 * gain).round() / 2),
}


def by_lightning(filt, z):
    trainer(max_epochs=1).fit(FilterModule(filt), SequenceData(z, **ALL))


def of_many_numbers(filt, z):
    filt.model.idle = nn.Linear(20, 1)
    maximum_likelihood(filt, z)


def test_a_few_numbers_are_fitted_without_their_gradient():
    (plain, z, _), spoiled = through(lambda gain: gain), ABSENT["item"]()[0]
    for model in (plain, spoiled):
        assert maximum_likelihood(pf.EKF(model), z, generator=seed()).converged
    assert spoiled.gain.item() == pytest.approx(plain.gain.item(), abs=0.05)


@pytest.mark.parametrize("fit", [of_many_numbers, by_lightning])
@pytest.mark.parametrize("kind", [pf.PFGPF, pf.BootstrapFilter])
@pytest.mark.parametrize("name", ABSENT)
def test_a_fit_names_what_no_gradient_reaches_and_changes_nothing(name, kind, fit):
    model, z, culprit = ABSENT[name]()
    before = [weight.detach().clone() for weight in model.parameters()]
    with pytest.raises(ValueError, match=f"no gradient reaches {culprit}, though"):
        fit(kind(model, 128), z)
    assert all(map(torch.equal, before, model.parameters()))


def test_a_gradient_that_is_zero_only_for_now_is_no_fault():
    """A residual network starts with a last layer of zeros, and a square at its saddle."""
    offset, network = nn.Parameter(torch.tensor(0.0)), pf.NeuralFunction(1, base=0.5)
    model = gaussian_model(f=network, q=0.3, h=lambda x: x + offset**2)
    model.offset, model.idle = offset, nn.Linear(2, 2)
    by_lightning(pf.PFGPF(model, 32), torch.ones(10))
    assert network(torch.ones(1)).item() > 0.5


def gradient_finding(filt, z):
    return pf.check(filt, z, generator=seed(), seconds=40).findings["gradient"]


def test_a_check_finds_an_absent_gradient():
    model, z, _ = school()
    found = gradient_finding(pf.PFGPF(model), z)
    assert found.status == "problem" and "no gradient reaches rates[0, 1]" in found.text


@pytest.mark.parametrize(
    ("spoil", "status"),
    [(lambda gain: gain, "ok"), (lambda gain: (gain + 2 * gain.detach()) / 3, "problem")],
)
@pytest.mark.parametrize("kind", [pf.PFGPF, pf.EKF])
def test_a_check_finds_a_gradient_that_is_steady_but_wrong(kind, spoil, status):
    model, z, _ = through(spoil)
    found = gradient_finding(kind(model), z)
    assert found.status == status and ("Along gain" in found.text) == (status == "problem")
    assert model.gain.item() == 0.7


@pytest.mark.parametrize(("gradient", "status"), [("auto", "ok"), ("importance", "problem")])
def test_a_check_finds_a_gradient_that_explodes(gradient, status):
    gain, h = nn.Parameter(torch.tensor(1.0)), torch.randn(4, 40)
    f = 0.95 * torch.linalg.qr(torch.randn(40, 40))[0]
    model = gaussian_model([0.0] * 40, 1.0, lambda x: gain * x @ f.T, 0.1, lambda x: x @ h.T, 0.01)
    model.gain, z = gain, model.simulate(40, generator=seed())[1].detach()
    assert gradient_finding(pf.PFGPF(model, gradient=gradient), z).status == status
