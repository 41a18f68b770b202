"""What every filter promises."""

import copy
import io
import pickle

import pytest
import torch
from support import DEVICES, FILTERS, assert_unbiased, curved_model, every_filter, seed
from torch.testing import assert_close

import torchpfgpf as pf

pytestmark = every_filter
NAN = float("nan")


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


@pytest.fixture
def case(name, device):
    model = curved_model()
    u = torch.randn(2, 4, 1, generator=seed(1))
    z = model.simulate(4, 2, u, seed(2))[1].detach()
    return FILTERS[name](model, 96).to(device), z.to(device), u.to(device), lambda: seed(0, device)


def test_shapes(case):
    filt, z, u, rng = case
    result = filt(z, u, generator=rng())
    assert result.mean.shape == result.std.shape == (2, 4, 3)
    assert result.cov.shape == (2, 4, 3, 3)
    assert result.step_log_likelihood.shape == result.ess.shape == (2, 4)
    assert_close(result.log_likelihood, result.step_log_likelihood.sum(-1))
    single = filt(z[0], u[0])
    assert (single.mean.shape, single.log_likelihood.shape, single.state.cov.shape) == (
        (4, 3),
        (),
        (3, 3),
    )
    lean = filt(z, u, generator=rng(), keep_cov=False)
    assert lean.cov is None
    assert_close(lean.std, result.cov.diagonal(dim1=-2, dim2=-1).sqrt())


@torch.no_grad()
def test_a_batch_agrees_with_single_runs(case):
    filt, z, u, rng = case
    generator = rng()
    mixed = filt(z.repeat(24, 1, 1), u.repeat(24, 1, 1), generator=generator)
    alone = [filt(z[1], u[1], generator=generator) for _ in range(24)]
    for field in ("mean", "log_likelihood"):
        assert_unbiased(
            (getattr(mixed, field)[1::2] - torch.stack([getattr(r, field) for r in alone])).cpu(), 0
        )


def test_forward_is_a_scan_over_step(case):
    filt, z, u, rng = case
    result = filt(z, u, generator=rng())
    state, generator = filt.initial_state(2), rng()
    for t in range(4):
        before, kept = state, state.mean.clone()
        state = filt.step(state, z[:, t], u[:, t], generator)
        assert torch.equal(before.mean, kept)
        assert_close((state.mean, state.cov), (result.mean[:, t], result.cov[:, t]))
    assert_close(state.log_likelihood, result.log_likelihood)


def test_a_saved_state_goes_on_where_it_stopped(case, tmp_path):
    filt, z, u, rng = case
    whole, generator = filt(z, u, generator=rng()), rng()
    filt(z[:, :2], u[:, :2], generator=generator).state.save(tmp_path / "state.pt")
    state = pickle.loads(pickle.dumps(pf.FilterState.load(tmp_path / "state.pt"))).to(z.device)
    rest = filt(z[:, 2:], u[:, 2:], generator=generator, state=state)
    assert_close(rest.mean, whole.mean[:, 2:])


@pytest.mark.parametrize("missing", [False, True])
def test_gradients_reach_every_parameter(case, missing):
    filt, z, u, rng = case
    if missing:
        z[0, 1], z[1, 2, 0] = NAN, NAN
    result = filt(z, u, generator=rng())
    assert (result.step_log_likelihood[0, 1] == 0) == missing
    result.log_likelihood.sum().backward()
    for label, parameter in filt.named_parameters():
        assert parameter.grad.isfinite().all() and parameter.grad.abs().sum() > 0, label


def test_padding_never_leaks(case):
    filt, z, u, rng = case
    outputs = []
    for junk in (0.0, NAN, float("inf")):
        padded, inputs = z.clone(), u.clone()
        padded[0, 2:], inputs[0, 2:] = junk, junk
        padded.requires_grad_()
        result = filt(padded, inputs, [2, 4], rng())
        loss = result.log_likelihood.sum() + result.mean.sum() + result.cov.sum()
        gradients = torch.autograd.grad(loss, [padded, *filt.parameters()])
        assert not gradients[0][0, 2:].any() and not result.step_log_likelihood[0, 2:].any()
        assert torch.equal(result.mean[0, 3], result.mean[0, 1])
        outputs.append((result.mean, result.log_likelihood, gradients))
    assert_close(outputs[1], outputs[0], rtol=0, atol=1e-12)
    assert_close(outputs[2], outputs[0], rtol=0, atol=1e-12)
    assert_close(outputs[0][1][0], filt(z[:, :2], u[:, :2], generator=rng()).log_likelihood[0])


def test_dtype_follows_the_data_and_the_module(case):
    filt, z, u, rng = case
    double = filt(z, u, generator=rng())
    single = filt(z.float(), u, generator=rng())
    assert single.mean.dtype == single.cov.dtype == single.log_likelihood.dtype == torch.float32
    assert_close(single.mean[:, 0], double.mean[:, 0].float(), atol=1e-3, rtol=0)
    filt.float()
    assert {t.dtype for t in [*filt.parameters(), *filt.buffers()] if t.is_floating_point()} == {
        torch.float32
    }
    assert filt.initial_state(2).cov.dtype == filt(z.tolist(), u).mean.dtype == torch.float32


def test_the_callers_modes_change_nothing(case):
    filt, z, u, rng = case
    z = z.float()
    plain = filt.float()(z, u, generator=rng()).mean
    with torch.autocast(z.device.type, dtype=torch.bfloat16):
        assert_close(filt(z, u, generator=rng()).mean, plain)
        assert filt(z.bfloat16(), u).cov.dtype == torch.float32
    with torch.inference_mode():
        assert_close(filt.eval()(z.clone(), u.clone(), generator=rng()).mean, plain)


def test_state_dict_round_trip(name, case):
    filt, z, u, rng = case
    fresh = copy.deepcopy(filt)
    with torch.no_grad():
        for parameter in filt.parameters():
            parameter.add_(0.1)
    changed = filt(z, u, generator=rng()).mean
    assert not torch.allclose(fresh(z, u, generator=rng()).mean, changed)
    file = io.BytesIO()
    torch.save(filt.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(fresh(z, u, generator=rng()).mean, changed)


def test_chunks_give_a_valid_answer(case, monkeypatch):
    filt, z, u, rng = case
    z, u = z[:1].repeat(16, 1, 1), u[:1].repeat(16, 1, 1)
    with torch.no_grad():
        whole, first = filt(z, u, generator=rng()), filt(z[0], u[0], generator=rng())
        monkeypatch.setattr("torchpfgpf.loop.chunks._CPU_NUMBERS", 120)
        assert_unbiased((filt(z, u, generator=seed(5, z.device)).mean - whole.mean).cpu(), 0)
        assert_close(filt(z[0], u[0], generator=rng()).mean, first.mean)


@pytest.mark.parametrize(
    "make", [curved_model, lambda: pf.models.SensorNetwork(2), pf.models.Acoustic]
)
def test_a_step_never_touches_the_host(name, make):
    if isinstance(model := make(), pf.models.SensorNetwork) and torch.__version__ < "2.13":
        pytest.skip("this torch draws no gamma variates on the meta device")
    u = torch.zeros(2, 1) if make is curved_model else None
    size = model.simulate(1, 2, None if u is None else u[:, None])[1].shape[-1]
    filt = FILTERS[name](model, 40).to("meta")
    z = torch.empty(2, size, device="meta", requires_grad=True)
    state = filt.initial_state(2)
    for _ in range(2):
        state = filt.step(state, z, None if u is None else u.to("meta"))
    (state.log_likelihood.sum() + state.mean.sum()).backward()
    assert state.cov.is_meta
    if u is not None:
        assert all(parameter.grad.is_meta for parameter in filt.parameters())
