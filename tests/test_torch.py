"""A filter among torch's own tools."""

import io
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from lightning.pytorch import LightningModule
from support import FILTERS, curved_model, every_filter, gaussian_model, seed
from test_training import trainer
from torch import distributions as td
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torchpfgpf as pf

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*many workers"),
]


def data():
    u = torch.randn(2, 3, 1, generator=seed(1))
    return curved_model().simulate(3, 2, u, seed(2))[1].detach(), u


@every_filter
def test_functional_call_swaps_a_fixed_covariance(name):
    filt, other = (FILTERS[name](gaussian_model(q=v, r=2 * v), 64) for v in (1.0, 3.0))
    before = filt([1.0, 2.0], generator=seed()).cov
    found = torch.func.functional_call(filt, other.state_dict(), ([1.0, 2.0], None, None, seed()))
    assert_close(found.cov, other([1.0, 2.0], generator=seed()).cov)
    assert_close(filt([1.0, 2.0], generator=seed()).cov, before)


def test_a_fixed_covariance_may_be_changed_in_place():
    filt = pf.EKF(gaussian_model(r=1.0))
    filt([1.0])
    filt.model.observation.cov.array.value.fill_(3.0)
    assert filt([1.0]).mean.item() == pytest.approx(0.25)


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("name", ["ekf", "pfgpf-edh"])
def test_a_failure_is_raised_from_the_callers_compiled_graph(name, online):
    filt = FILTERS[name](gaussian_model(q=1.0), 16)
    state = filt.step(filt.initial_state(1), torch.ones(1, 1))
    call = (lambda z: filt.step(state, z[0]).mean) if online else (lambda z: filt(z).mean)
    compiled = torch.compile(call, backend="aot_eager")
    assert_close(compiled(torch.ones(1, 1, 1)), call(torch.ones(1, 1, 1)))
    with pytest.raises(pf.FilterError, match="`z`"):
        compiled(torch.full((1, 1, 1), torch.inf))


@every_filter
def test_ways_to_save_memory_give_the_same_gradients(name):
    filt, (z, u) = FILTERS[name](curved_model(), 48), data()

    def loss(z):
        return filt(z, u, generator=seed()).log_likelihood.sum()

    def on_cpu(z):
        with torch.autograd.graph.save_on_cpu():
            return loss(z)

    weights = list(filt.parameters())
    expected = torch.autograd.grad(loss(z), weights)
    assert_close(torch.autograd.grad(on_cpu(z), weights), expected)
    assert_close(torch.autograd.grad(checkpoint(loss, z, use_reentrant=False), weights), expected)


class Online(nn.Module):
    def __init__(self, filt):
        super().__init__()
        self.filter = filt

    def forward(self, state, z, u):
        return self.filter.step(state, z, u)


def in_continuous_time(model):
    motion = pf.ContinuousTransition(lambda x: -x.flip(-1).sin(), cov=0.1, dt=0.1)
    return pf.EKF(pf.StateSpaceModel(model.prior, motion, model.observation))


@pytest.mark.parametrize(
    "make", [pf.EKF, pf.UKF, lambda m: pf.PFGPF(m, 16, flow=pf.EDH(2)), in_continuous_time]
)
@torch.no_grad()
def test_an_online_step_exports_and_loads(make, tmp_path):
    online, (z, u) = Online(make(curved_model())), data()
    state = online(online.filter.initial_state(2), z[:, 0], u[:, 0])
    torch.export.save(torch.export.export(online, (state, z[:, 1], u[:, 1])), tmp_path / "a.pt2")
    exported = torch.export.load(tmp_path / "a.pt2").module()
    found = []
    for step in (exported, online):
        torch.manual_seed(0)
        found.append(step(step(state, z[:, 2], u[:, 2]), z[:, 1], u[:, 1]))
    assert type(found[0].mean) is torch.Tensor
    assert_close(*map(tree_leaves, found))


@every_filter
def test_vmap_points_to_the_batch_axis(name):
    filt = FILTERS[name](gaussian_model(q=pf.LearnableCovariance(1.0), h=torch.sin), 32)
    weights = {key: value.repeat(3) for key, value in filt.named_parameters()}
    with pytest.raises(RuntimeError, match="own batch axis"):
        torch.vmap(lambda z: filt(z).mean)(torch.ones(3, 2, 1))
    with pytest.raises(RuntimeError, match="own batch axis"):
        torch.vmap(lambda w: torch.func.functional_call(filt, w, torch.ones(2, 1)).mean)(weights)


@every_filter
def test_results_and_states_are_pytrees(name):
    filt, (z, u) = FILTERS[name](curved_model(), 32), data()
    result = filt(z, u)
    for tree in (result, filt.forecast(result.state, 3, u), filt.innovations(z, u)):
        assert all(leaf.shape[0] == 2 for leaf in tree_leaves(tree))
        assert not any(leaf.requires_grad for leaf in tree_leaves(tree.detach()))
    second = tree_map(lambda value: value[1:], result)
    assert_close(second.mean, result.mean[1:])
    assert filt.step(second.state, z[1:, 0], u[1:, 0]).num_steps.tolist() == [4]
    assert (result.to(torch.float32).cov.dtype, result.state.num_steps.dtype) == (
        torch.float32,
        torch.long,
    )


def test_a_result_may_be_returned_from_predict_step():
    class Predictor(LightningModule):
        def __init__(self):
            super().__init__()
            self.filter = pf.PFGPF(gaussian_model())

        def predict_step(self, batch):
            return self.filter(batch)

    found = trainer().predict(Predictor(), DataLoader(torch.ones(4, 1, 1), 2))
    assert [result.state.mean.tolist() for result in found] == [[[pytest.approx(0.5)]] * 2] * 2


MODELS = {
    "curved": curved_model,
    "acoustic": lambda: pf.models.Acoustic(learn="full"),
    "robot": lambda: pf.models.RangeOnly(range_components=2, learn=True),
    "network": lambda: pf.models.SensorNetwork(2),
    "volatility": lambda: pf.models.StochasticVolatility(learn=True),
    "lorenz": lambda: pf.models.Lorenz96(4, dynamics=pf.NeuralFunction(4, base=1.0)),
    "system": lambda: pf.models.NeuralSystem(2, saturates=True),
}


@pytest.mark.parametrize("way", ["to_empty", "assign", "from the CPU"])
@pytest.mark.parametrize("name", MODELS)
def test_a_filter_is_built_without_memory_and_then_loaded(name, way):
    filt, width = pf.PFGPF(MODELS[name](), 64), {"curved": 1, "robot": 5}.get(name)
    u = width and torch.full((2, width), 0.3)
    z = filt.model.simulate(2, inputs=u)[1].detach()
    with torch.device("cpu" if way == "from the CPU" else "meta"):
        empty = pf.PFGPF(MODELS[name](), 64)
    if way != "from the CPU":
        assert all(value.is_meta for value in (*empty.parameters(), *empty.buffers()))
    if way != "assign":
        empty.to_empty(device="cpu")
    empty.load_state_dict(filt.state_dict(), assign=way == "assign")
    assert_close(*(f(z, u, generator=seed()).mean for f in (empty, filt)))


def test_a_distribution_as_prior_moves_with_the_filter():
    prior = td.TransformedDistribution(td.Laplace(torch.ones(2), 1.0), td.AffineTransform(1.0, 2.0))
    model = pf.StateSpaceModel(prior, pf.GaussianTransition(1, 1), pf.GaussianObservation(1, 1))
    filt = pf.BootstrapFilter(model, 32).float()
    assert filt.model.prior.distribution.base_dist.loc.dtype == torch.float32
    assert filt.to("meta")(torch.empty(2, 2, device="meta")).mean.is_meta
    assert prior.base_dist.loc.is_cpu


def test_threads_leave_no_trace(monkeypatch):
    """Four filters meet inside their models, while another thread makes a bad distribution."""
    monkeypatch.setattr("torchpfgpf.numerics.derivatives.FEW_NUMBERS", 0)
    monkeypatch.setattr(td.Distribution, "_validate_args", True)  # The compiler turns it off.
    meeting, has_met = threading.Barrier(5, timeout=30), threading.local()

    def law(x):
        is_stepping = x.shape[1] != 3 and threading.current_thread() is not threading.main_thread()
        if is_stepping and not vars(has_met):
            has_met.once = meeting.wait(), meeting.wait()
        return td.Normal(torch.cat([x, x.sin(), x.cos()], -1), 0.5)

    def run(number):
        parts = pf.Gaussian(0, 1), pf.GaussianTransition(0.9, 0.1), pf.Observation(law)
        filt = pf.PFGPF(pf.StateSpaceModel(*parts), 32, flow=pf.LEDH(4))
        return filt(torch.ones(10, 3), generator=seed(number)).mean

    with ThreadPoolExecutor(4) as pool:
        found = pool.map(run, range(4))
        meeting.wait()
        try:
            assert vars(td.Distribution)["_validate_args"] is True
            with pytest.raises(ValueError, match="scale"):
                td.Normal(0.0, -1.0)
        finally:
            meeting.wait()
        assert_close(list(found), [run(number) for number in range(4)])


def test_a_whole_filter_is_saved_after_use():
    filt, file = pf.PFGPF(pf.models.Acoustic(learn="full"), 64), io.BytesIO()
    z = filt.model.simulate(2)[1].detach()
    expected = filt(z, generator=seed()).mean
    torch.save(filt, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert_close(loaded(z, generator=seed()).mean, expected)


def test_a_state_dict_is_contiguous():
    f, h = nn.Parameter(torch.randn(3, 3).T), torch.randn(3, 2).T
    filt = pf.EKF(gaussian_model([0.0] * 3, torch.eye(3).T.numpy(), f, 1.0, h))
    for convert in (torch.float64, torch.float32):
        assert all(value.is_contiguous() for value in filt.to(convert).state_dict().values())


def test_a_model_in_half_precision_is_refused():
    with pytest.raises(TypeError, match=r"bfloat16\. Half precision"):
        pf.EKF(gaussian_model(1000.3)).bfloat16()(torch.ones(3).bfloat16())
