"""The default says what it did, its options are independent, and no error changes its method."""

import itertools

import numpy as np
import pytest
import torch
from support import FILTERS, assert_unbiased, every_filter, gaussian_model, positive, seed
from test_functions import Doubled
from torch import distributions as td
from torch.testing import assert_close

import torchpfgpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpfgpf.FilterWarning")
GRID = torch.linspace(-8, 8, 16_001, dtype=torch.float64)


def parabola(a, q=0.01):
    return gaussian_model(f=lambda x: x + a * x**2, q=q, h=lambda x: x, r=0.05)


def by_quadrature(a):
    reading = td.Normal(GRID + a * GRID**2, 0.06**0.5).log_prob(torch.tensor(-1.0))
    return (td.Normal(0.0, 1.0).log_prob(GRID) + reading).logsumexp(0) + np.log(1e-3)


@pytest.mark.parametrize("make", [pf.PFGPF, pf.PFGSPF])
@torch.no_grad()
@pytest.mark.slow
def test_the_likelihood_has_no_cliff_where_the_joint_update_comes_in(make):
    """The two updates differ by up to 0.9 here."""
    values = torch.arange(0.0, 0.35, 0.005)
    results = [make(parabola(a))([-1.0], generator=seed()) for a in values]
    error = torch.stack([r.log_likelihood - by_quadrature(a) for r, a in zip(results, values)])  # noqa: B905
    shares = torch.cat([result.info.joint for result in results])
    assert shares[0] == 0 and shares[-1] == 1 and ((shares > 0) & (shares < 1)).sum() > 2
    assert error.diff().abs().max() < 0.04
    assert error.abs().max() < 0.12 and error[values > 0.1].abs().max() < 0.04


class Shifted(td.Gamma):
    support = property(lambda self: td.constraints.greater_than(0 * self.rate))


@torch.no_grad()
def test_nor_where_a_belief_nears_the_edge_of_a_transitions_support():
    def run(start):
        # Its bound is a tensor, so the belief stays in the state's own coordinate.
        growth = pf.Transition(lambda x: Shifted(torch.full_like(x, start**2), start))
        model = pf.StateSpaceModel(pf.Gaussian(1, 0.1), growth, pf.GaussianObservation(1, 0.05))
        return pf.PFGPF(model)([start + 2.5], generator=seed())

    results = [run(start) for start in np.arange(3, 5, 0.05)]
    assert all(result.info.joint == 1 for result in results)
    assert torch.stack([result.log_likelihood for result in results]).diff().abs().max() < 0.1


OPTIONS = {
    "num_anchors": lambda: {"num_anchors": 64},
    "flow": lambda: {"flow": pf.LEDH(), "joint_update": True},
    "spline": lambda: {"proposal": pf.SplineProposal(3, 3)},
}


@pytest.fixture(scope="module")
def lorenz():
    torch.set_default_dtype(torch.float64)
    model = pf.models.Lorenz63()
    x, z = model.simulate(100, 6, generator=seed())

    @torch.no_grad()
    def error(**options):
        found = pf.PFGPF(model, **options)(z, generator=seed(1))
        return pf.metrics.mse(found.mean, x)[:, 20:].sqrt().mean()

    return error, error(), error(joint_update=False)


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.slow
def test_no_option_turns_the_joint_update_off(option, lorenz):
    error, default, without = lorenz
    assert default < 0.75 * without
    assert error(**OPTIONS[option]()) < 1.15 * default


@torch.no_grad()
def test_joint_update_is_obeyed_and_a_flow_alone_leaves_it_off():
    z, exact = torch.full((32, 1, 1), -1.0), by_quadrature(0.2)
    gaussian = td.Normal(0.2, (1 + 2 * 0.2**2 + 0.06) ** 0.5).log_prob(torch.tensor(-1.0))
    for flow, joint in itertools.product((None, pf.LEDH(), pf.EDH()), (None, True, False)):
        result = pf.PFGPF(parabola(0.2), flow=flow, joint_update=joint)(z, generator=seed())
        is_on = flow is None if joint is None else joint
        assert (result.info.joint == is_on).all()
        assert_unbiased(result.log_likelihood, exact if is_on else gaussian, 0.01)
    with pytest.raises(TypeError, match="`joint_update` must be True, False or None"):
        pf.PFGPF(parabola(0.2), joint_update="off")


@torch.no_grad()
def test_a_simulator_takes_the_joint_update_when_asked():
    model = parabola(0.2)
    model.transition = pf.Transition(lambda x: x + 0.2 * x**2 + 0.1 * torch.randn_like(x))
    result = pf.PFGPF(model, joint_update=True)(torch.full((64, 1, 1), -1.0), generator=seed())
    assert_unbiased(result.log_likelihood, by_quadrature(0.2), 0.01)


def test_a_learned_proposal_still_learns_under_the_joint_update():
    proposal = pf.SplineProposal(1, 1)
    result = pf.PFGPF(parabola(0.3), proposal=proposal)([-1.0], generator=seed())
    assert result.info.joint == 1
    assert torch.autograd.grad(result.log_likelihood, proposal.affine.bias)[0].all()


@every_filter
def test_every_filter_says_what_each_step_did(name):
    z = torch.tensor([[0.5, torch.nan, 0.2], [0.1, 0.3, 9.0]]).unsqueeze(-1)
    result = FILTERS[name](gaussian_model(q=0.3, h=torch.sinh), 64)(z, lengths=[3, 2])
    info = result.info
    assert info.method.shape == info.joint.shape == info.fell_back.shape == result.ess.shape
    assert (info.method == info.names.index("prediction")).tolist() == [[0, 1, 0], [0, 0, 1]]
    assert sum(info.counts().values()) == 6 and not info.joint.any()
    assert result.to(torch.float32).info.fell_back.dtype == torch.bool


def heavy(size):
    return lambda h: pf.StateSpaceModel(
        pf.Gaussian([0.0] * size, 1),
        pf.GaussianTransition(0.9, 0.5),
        pf.Observation(lambda x: td.StudentT(2.5, h(x) ** 2, 0.01)),
    )


FAILING = {  # Between them these take every proposal, and split the batch.
    "one heavy tail": heavy(1),
    "six heavy tails": heavy(6),
    "a curved f": lambda h: gaussian_model(0.3, 1, torch.square, 0, h, 1e-4),
    "f itself": lambda f: gaussian_model([0.3] * 5, 1, lambda x: f(x) ** 2, 0.01, 1, 0.01),
}


@pytest.mark.parametrize("error", [torch.OutOfMemoryError, ValueError])
@pytest.mark.parametrize("problem", FAILING)
@pytest.mark.slow
def test_an_error_in_any_call_of_the_model_reaches_the_caller(problem, error):
    def run(failing):
        calls = itertools.count()

        def identity(x):
            if next(calls) == failing:
                raise error("on purpose")
            return x

        model = FAILING[problem](identity)
        z = torch.tensor([1.0, torch.nan, 2.0]).view(3, 1, 1).expand(-1, 1, model.state_size)
        pf.PFGPF(model, 64)(z, generator=seed())
        return next(calls)

    for failing in range(run(None)):
        with pytest.raises(error, match="on purpose"):
            run(failing)


@pytest.mark.parametrize(
    "double", [lambda x: 2 * x, Doubled.apply, lambda x: torch.from_numpy(2 * x.numpy())]
)
@torch.no_grad()
def test_a_wide_jacobian_is_taken_in_a_way_that_the_function_allows(double):
    matrix, z = torch.randn(300, 2, generator=seed()), torch.randn(2, 2, 300, generator=seed(1))
    models = (gaussian_model([0, 0], h=h) for h in (lambda x: double(x) @ matrix.T, 2 * matrix))
    assert_close(*(pf.EKF(model)(z).mean for model in models))


@torch.no_grad()
def test_many_readings_that_refuse_far_states_do_without_tables():
    counts = pf.Observation(lambda x: td.Poisson(positive((x + 8) ** 3)))
    model = pf.StateSpaceModel(pf.Gaussian([0] * 6, 1), pf.GaussianTransition(1, 0), counts)
    result = pf.PFGPF(model)(torch.full((1, 6), 512.0), generator=seed())
    assert result.info.fell_back and "sites" not in result.info.counts()
    assert result.mean.abs().max() < 0.05  # The posterior has a width of 0.12.
