"""Functions and data as users write them."""

import numpy as np
import pytest
import torch
from support import FILTERS, as_callable, assert_unbiased, every_filter, gaussian_model, seed
from torch import distributions as td
from torch import nn
from torch.testing import assert_close

import torchpfgpf as pf

NAN = float("nan")
quietly = pytest.mark.filterwarnings("error::torchpfgpf.FilterWarning")
with_slopes = pytest.mark.parametrize("name", ["ekf", "pfgpf", "pfgpf-edh", "published"])


def assert_same(name, found, expected, z, u=None, **tolerance):
    first, second = (FILTERS[name](m, 64)(z, u, generator=seed()) for m in (found, expected))
    assert_close(
        (first.mean, first.cov, first.log_likelihood),
        (second.mean, second.cov, second.log_likelihood),
        **tolerance,
    )


def bearing(h, q=0.01):
    return gaussian_model([3.0, 4.0], 0.25, q=q, h=h, r=0.0025)


def normalised(x):
    rows = x.reshape(-1, 2).repeat(2, 1)  # It refuses a single one.
    return nn.functional.batch_norm(rows, None, None, training=True).chunk(2)[0].view_as(x)


@every_filter
@pytest.mark.parametrize("h", [lambda x: x / x.norm(), normalised, lambda x: x - x.mean(0)])
def test_coupled_rows_are_named(name, h):
    with pytest.warns(pf.FilterWarning, match=r"observation's `h`.*other states.*dim=-1"):
        FILTERS[name](bearing(h), 64)([[0.7, 0.7]])


@pytest.mark.parametrize(
    ("part", "named"),
    [
        (pf.GaussianTransition(lambda x: x / x.max(), 1.0), "transition's `f`"),
        (pf.GaussianTransition(1.0, lambda x: x.square().mean()), "transition's `cov`"),
        (pf.Transition(lambda x: td.Normal(x.softmax(1), 1.0)), "transition's `fn`"),
        (pf.ContinuousTransition(lambda x: -x / x.norm(), 1.0, dt=0.1), "transition's `rate`"),
    ],
)
def test_any_function_may_be_the_coupled_one(part, named):
    model = pf.StateSpaceModel(pf.Gaussian([3.0, 4.0], 0.25), part, pf.GaussianObservation(1, 1))
    with pytest.warns(pf.FilterWarning, match=named):
        pf.PFGPF(model)([[0.7, 0.7]])


@quietly
def test_the_mended_function_is_right_and_quiet():
    model = bearing(lambda x: x / x.norm(dim=-1, keepdim=True), 0.0)
    found = pf.PFGPF(model)(torch.full((16, 1, 2), 0.7), generator=seed()).log_likelihood
    assert_unbiased(found, 2.53, slack=0.01)


def test_later_steps_pay_nothing_for_the_check():
    calls = []
    filt = pf.UKF(gaussian_model(h=lambda x: calls.append(0) or x.sin()))
    state = filt.step(filt.initial_state(), 0.5)
    calls.clear()
    filt.step(state, 0.5)
    assert len(calls) == 1


@every_filter
@pytest.mark.parametrize("h", [lambda x: torch.stack([x[0] * x[1], x[1]]), lambda x: x[0] + x[1]])
@quietly
def test_a_function_of_one_state_is_shown_its_mend(name, h):
    with pytest.raises((ValueError, pf.FilterWarning), match=r"`h`.*x\[\.\.\., (0|i)\]"):
        FILTERS[name](bearing(h), 64)([[0.7, 0.7]])


def shifted_in_place(x):
    position = x[..., :1]
    position -= 2
    return position


def moved_in_place(x):
    x[..., 0] += x[..., 1]
    return x


@every_filter
def test_writing_in_place_changes_nothing(name):
    found, models = [], []
    for f, h in (
        (moved_in_place, shifted_in_place),
        (as_callable([[1, 1], [0, 1]]), lambda x: x[..., :1] - 2),
    ):
        models.append(gaussian_model([0.0, 1.0], f=f, q=pf.LearnableCovariance(0.1), h=h))
        filt = FILTERS[name](models[-1], 64)
        state = filt.step(filt.initial_state(), 0.5, generator=seed())
        kept = state.mean.clone()
        after = filt.step(state, 1.0, generator=seed())
        assert torch.equal(state.mean, kept)
        gradient = torch.autograd.grad(after.log_likelihood, list(filt.parameters()))
        found.append((after.mean, gradient, models[-1].simulate(3, generator=seed())))
    assert_close(*found)


def through_numpy(x):
    return torch.from_numpy(np.interp(x.detach().numpy(), [-100, 100], [-200, 200]))


class Doubled(torch.autograd.Function):
    """It has a reverse rule, and no forward one."""

    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient


def hooked():
    layer = nn.Linear(2, 2, bias=False).requires_grad_(False)
    layer.weight.copy_(2 * torch.eye(2))
    layer.register_full_backward_hook(lambda *_: None)
    return layer


@with_slopes
@pytest.mark.parametrize("few", [True, False])
@pytest.mark.parametrize("make", [lambda: through_numpy, lambda: Doubled.apply, hooked])
def test_functions_that_the_transforms_cannot_differentiate(name, make, few, monkeypatch):
    if not few:
        monkeypatch.setattr("torchpfgpf.numerics.derivatives.FEW_NUMBERS", 0)
    models = [gaussian_model([0.0, 1.0], q=0.1, h=h) for h in (make(), lambda x: 2 * x)]
    assert_same(name, *models, [[1.0, 2.0], [0.5, 3.0]], atol=1e-6, rtol=0)


@every_filter
@pytest.mark.parametrize("part", ["f", "h"])
def test_dropout_draws_from_the_callers_generator(name, part):
    noisy = {part: lambda x: x + 0.01 * nn.functional.dropout(x)}
    filt, before = (
        FILTERS[name](gaussian_model([1.0, 2.0], q=0.1, **noisy), 64),
        torch.get_rng_state(),
    )
    first, again, other = (filt(torch.ones(3, 2), generator=seed(n)).mean for n in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before)


@every_filter
def test_an_input_may_be_missing_along_with_its_reading(name):
    filt = FILTERS[name](gaussian_model(q=1.0, h=lambda x, u: u - x), 512)
    z, u = torch.tensor([[1.0, NAN]]).repeat(16, 1, 1), torch.tensor([[2.0, NAN]])
    assert_unbiased(filt(z, u, generator=seed()).mean, 2 / 3, slack=0.02)
    with pytest.raises(pf.FilterError, match=r"step 0.*`inputs`"):
        filt([[1.0, 1.0]], u)


@every_filter
@pytest.mark.parametrize("part", ["f", "h"])
def test_parameters_for_each_sequence(name, part):
    gains = torch.tensor([0.2, 1.0, 2.0]).view(3, 1, 1)
    filt, generator = (
        FILTERS[name](gaussian_model(q=1.0, **{part: lambda x: gains * x}), 256),
        seed(),
    )
    runs = torch.stack([filt(torch.ones(3, 2, 1), generator=generator).mean for _ in range(8)])
    alone = [pf.EKF(gaussian_model(q=1.0, **{part: g}))([1.0, 1.0]).mean for g in gains.flatten()]
    assert_unbiased(runs, torch.stack(alone), slack=0.03)


def test_a_prior_computed_once_is_shown_the_callable_form():
    phi = nn.Parameter(torch.tensor(0.5))
    filt = pf.EKF(gaussian_model(cov=1 / (1 - phi**2), f=phi, q=1.0))
    filt([1.0]).log_likelihood.backward()
    with pytest.warns(pf.FilterWarning, match=r"Gaussian\(0, lambda: "):
        filt([1.0])


def curvature(make, runs=1):
    a = torch.full((runs, 1, 1), 0.5, requires_grad=True)
    model = gaussian_model(f=lambda x: a * x, q=1.0, h=lambda x: x)
    value = make(model)(torch.full((runs, 20, 1), 2.0), generator=seed()).log_likelihood
    (slope,) = torch.autograd.grad(value.sum(), a, create_graph=True)
    return torch.autograd.grad(slope.sum(), a)[0].flatten()


@every_filter
def test_a_second_derivative_is_right_or_refused(name):
    if name in ("ekf", "ukf"):
        assert curvature(lambda m: FILTERS[name](m, 0)) == pytest.approx(-15.16, abs=0.01)
    elif name in ("pfgpf", "pfgpf-edh", "gpf", "pfgspf"):
        with pytest.raises(RuntimeError, match="first derivatives only"):
            curvature(lambda m: FILTERS[name](m, 64))
    else:
        assert_unbiased(curvature(lambda m: FILTERS[name](m, 1024), 8), -15.16, 0.2)


def test_a_pathwise_second_derivative():
    found = curvature(lambda model: pf.PFGPF(model, 4096, gradient="pathwise"))
    assert found == pytest.approx(-15.16, rel=0.01)


def test_a_no_break_space_makes_no_second_sequence(tmp_path):
    (tmp_path / "a.csv").write_text("sequence,z\npump a,1\npump\xa0a,2\npump b,3\n", "utf-8")
    found = pf.data.read(tmp_path / "a.csv")
    assert (found.labels, found.lengths.tolist()) == (["pump a", "pump b"], [2, 1])
