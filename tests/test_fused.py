"""The compiled path gives the eager path's answers."""

import pytest
import torch
from support import FILTERS, curved_model, every_filter, gaussian_model, seed
from torch._dynamo.utils import counters
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.numerics.systems import smallest_system

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::FutureWarning", "error::RuntimeWarning"),
]


@pytest.fixture
def traced_only(monkeypatch):
    """Trace each piece as one graph, and run it without the slow C++ compiler. Lists the pieces."""
    names = []

    def traced(fn, looped):
        names.append(fn.__name__)
        return torch.compile(fn, fullgraph=True, dynamic=False, backend="eager")

    monkeypatch.setattr("torchpfgpf.loop.fusion.compiled", traced)
    return names


def assert_same(make, z, u=None):
    fused = make(fused=True)
    found, expected = (filt(z, u, generator=seed()) for filt in (fused, make()))
    assert_close(
        (found.mean, found.cov, found.log_likelihood, found.ess),
        (expected.mean, expected.cov, expected.log_likelihood, expected.ess),
    )
    return fused, found, expected


@every_filter
@torch.no_grad()
def test_a_step_or_its_loop_is_one_graph(name, traced_only):
    model, u = curved_model(), torch.randn(2, 2, 1)
    z = model.simulate(2, 2, u, seed())[1]
    z[0, 1, 0] = torch.nan
    assert_same(lambda **options: FILTERS[name](model, 32, **options), z, u)
    whole = name in ("ekf", "ukf", "pfgpf", "gpf", "bootstrap")
    assert set(traced_only) == {"ordinary_step" if whole else "_one_pass"}


@torch.no_grad()
@pytest.mark.parametrize("sampled", [False, True])
def test_a_hard_step_among_ordinary_ones_is_taken_again(sampled, traced_only):
    """Where the input is 1, h has two sharp modes. Two sequences have a long spell of that."""
    model = gaussian_model(f=0.5, q=1.0, h=lambda x, u: u * x**2 + (1 - u) * x, r=0.01)
    if sampled:
        model.transition = pf.Transition(lambda x, u: 0.5 * x + torch.randn_like(x))
    u = torch.zeros(3, 14, 1)
    u[0, 2], u[:2, 5:12] = 1, 1
    assert_same(lambda **options: pf.PFGPF(model, 64, **options), 1.5 + 0 * u, u)
    assert traced_only[:3] == ["ordinary_step"] * 3 and traced_only[-1] == "ordinary_step"
    assert "_one_pass" in traced_only


@pytest.mark.parametrize("shares_draws", [True, False])
def test_only_the_few_sequences_that_bend_are_taken_again(shares_draws, traced_only, monkeypatch):
    if not shares_draws:  # As in a large batch, whose draws the graph pairs.
        monkeypatch.setattr("torchpfgpf.loop.draw_supply.FEW_NUMBERS", 1)
    sizes, noise = [], pf.LearnableCovariance(0.01)

    def f(x, u):
        if not torch.compiler.is_compiling():
            sizes.append(len(x))
        return 0.5 * x + u * x**2

    model, u = gaussian_model(f=f, q=noise, r=1.0), torch.zeros(4, 3, 1)
    u[2, 1] = 2
    _, *results = assert_same(lambda **options: pf.PFGPF(model, 64, **options), 1 + 0 * u, u)
    assert sizes[4:7] == [4, 1, 1]  # The first step; and then the one sequence's two calls.
    assert_close(*(torch.autograd.grad(r.log_likelihood.sum(), noise.log_scale) for r in results))


def test_the_default_compiles_forward_and_backward(monkeypatch):
    monkeypatch.setattr("torchpfgpf.loop.draw_supply.FEW_NUMBERS", 1)
    noise = pf.LearnableCovariance(0.1)
    model = gaussian_model(f=lambda x: 0.9 * x, q=noise, h=lambda x: x + 0.1 * x.sin(), r=0.2)
    z = model.simulate(4, 2, generator=seed())[1].detach()
    _, *results = assert_same(lambda **options: pf.PFGPF(model, 64, **options), z)
    assert_close(*(torch.autograd.grad(r.log_likelihood.sum(), noise.log_scale) for r in results))


@torch.no_grad()
def test_a_change_of_the_model_is_noticed(traced_only):
    settings = {"gain": 1.0}
    model = gaussian_model(q=0.1, h=lambda x: settings["gain"] * x)
    fused = pf.PFGPF(model, fused=True)
    for settings["gain"] in (1.0, 3.0):
        found, expected = (f([1.0, 2.0], generator=seed()) for f in (fused, pf.PFGPF(model)))
        assert_close(found.mean, expected.mean)


def test_distributions_and_gradients_are_one_graph(traced_only):
    model, u = pf.models.RangeOnly(range_components=2, learn=True), torch.rand(1, 2, 5)
    z = model.simulate(2, 1, u, seed())[1].detach()
    _, *results = assert_same(lambda **options: pf.PFGPF(model, 32, **options), z, u)
    assert_close(
        *(torch.autograd.grad(r.log_likelihood, list(model.parameters())) for r in results)
    )


@torch.no_grad()
def test_compiled_for_real_and_only_once():
    h = torch.randn(3, 2)
    model = gaussian_model([0, 0], f=0.9, q=0.1, h=lambda x: (x @ h.T).tanh(), r=0.1)
    z = model.simulate(5, 2, generator=seed())[1]
    fused, *_ = assert_same(lambda **options: pf.PFGPF.as_published(model, 32, **options), z)
    graphs = counters["stats"]["unique_graphs"]
    fused(z[:, :3], lengths=[2, 3])
    state = fused.step(fused(z).state, z[:, 0])
    with pytest.raises(pf.FilterError, match=r"sequence 0, step 6 .*`z` is infinite"):
        fused(z + torch.inf, state=state)
    h[0] = torch.nan
    with pytest.raises(pf.FilterError, match=r"`observation` .* returned NaN"):
        fused(z, state=state)
    assert counters["stats"]["unique_graphs"] == graphs


@torch.no_grad()
@pytest.mark.parametrize("flow", [None, pf.LEDH(2)])
def test_a_step_can_be_part_of_the_callers_own_graph(flow):
    filt = pf.PFGPF(pf.models.Acoustic(), 32, flow=flow)
    z, state = filt.model.simulate(1, 2, generator=seed())[1][:, 0], filt.initial_state(2)
    means = []
    for step in (torch.compile(filt.step, fullgraph=True, backend="eager"), filt.step):
        torch.manual_seed(1)
        means.append(step(state, z).mean)
    assert_close(*means)


@torch.no_grad()
def test_every_proposal_can_be_part_of_the_callers_own_graph(monkeypatch):
    # The compiler turns the checks off once, and importing Pyro turns them on again.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    model = gaussian_model(f=lambda x: x**2, q=0.1)
    model.observation = pf.Observation(lambda x: torch.distributions.Cauchy(x, 0.01))
    filt, means = pf.PFGPF(model, 8), []
    for step in (torch.compile(filt.step, fullgraph=True, backend="eager"), filt.step):
        torch.manual_seed(1)
        means.append(step(filt.initial_state(), torch.tensor([2.0])).mean)
    assert_close(*means)


def test_without_a_compiler_it_says_so_once_and_runs():
    filt, z = pf.EKF(gaussian_model(q=0.123), fused=True), [1.0, 2.0, 3.0]
    broken = {"cpp.cxx": ("/no/such/compiler",), "fx_graph_cache": False}
    with (
        torch._inductor.config.patch(broken),
        pytest.warns(RuntimeWarning, match="running eagerly") as caught,
    ):
        result = filt(z)
    assert sum(warning.category is RuntimeWarning for warning in caught) == 1
    assert_close(result.mean, pf.EKF(filt.model)(z).mean)


@pytest.mark.parametrize(("states", "sensors"), [(8, 25), (5, 3)])
def test_unrolled_pivots_give_the_slogdet(states, sensors):
    transposed, block = torch.randn(2, 9, states, sensors), torch.randn(2, states, states)
    weight, y, rows = torch.rand(2, 9), torch.randn(2, 9, 1, sensors), torch.randn(2, 9, 2, states)
    found = []
    for unrolled in (True, False):
        system = smallest_system(transposed, block, unrolled)
        factor = system.factorise(weight)
        found.append(
            (
                system.log_det(weight),
                system.mean(factor, weight, system.enter(y), rows[:, :, :1]),
                system.gain(system.enter(y), rows[:, :, :1]),
                system.contract(factor, weight, rows),
            )
        )
    assert_close(*found)
    j = transposed.mT @ block.unsqueeze(1)
    after = y - rows[:, :, :1] @ j.mT
    assert_close(found[0][2], (y**2 - after**2).sum(-1))
    assert_close(
        found[0][0], torch.linalg.slogdet(torch.eye(states) + weight[..., None, None] * j.mT @ j)[1]
    )
