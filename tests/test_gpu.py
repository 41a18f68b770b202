"""What only a CUDA device can show. `scripts/gpu` runs these, and its rehearsal does on the CPU."""

from contextlib import nullcontext
from functools import partial

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from stand_in import Reads, as_accelerator
from support import FILTERS, GPU, curved_model, gaussian_model, ring, seed
from test_training import ALL, observations, trainer
from torch import distributions as td
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.training import FilterModule, SequenceData, load_weights

pytestmark = pytest.mark.gpu


def heavy_tails():
    """It needs sites, and some of its points leave f's domain."""
    parts = (
        pf.Gaussian([1.0] * 6, 0.15),
        pf.GaussianTransition(lambda x: x.sqrt(), pf.LearnableCovariance(0.1)),
        pf.Observation(lambda x: td.StudentT(2.5, x, 0.1), elementwise=True),
    )
    return pf.StateSpaceModel(*parts)


def oscillator(rate):
    motion = pf.ContinuousTransition(rate, pf.LearnableCovariance(0.1), dt=0.1)
    return pf.StateSpaceModel(pf.Gaussian([1.0, 0], 0.1), motion, pf.GaussianObservation(1.0, 0.1))


CASES = {name: lambda make=make: make(curved_model(), 64) for name, make in FILTERS.items()} | {
    "acoustic": lambda: pf.PFGPF(pf.models.Acoustic(learn="full"), 128),
    "heavy tails": lambda: pf.PFGPF(heavy_tails(), 128),
    "volatility": lambda: pf.PFGPF(pf.models.StochasticVolatility(learn=True)),
    "matrix rate": lambda: pf.EKF(oscillator([[0.0, 1], [-4, 0]])),
    "callable rate": lambda: pf.EKF(oscillator(lambda x: -x.flip(-1).sin())),
    "field": lambda: pf.LocalFlowFilter(ring(60), 40, 8.0),
    "field by parameters": lambda: pf.LocalFlowFilter(ring(60, False), 40, 3.0),
    "enkf": lambda: pf.EnKF(ring(60), 20, 3.0),
}
every_case = pytest.mark.parametrize("name", CASES)


def case(name, steps=4):
    filt = CASES[name]()
    u = torch.randn(3, steps, 1, generator=seed(1)) if filt.model._reads_inputs() else None
    if name == "heavy tails":
        return filt, 1 + 0.3 * torch.randn(3, steps, 6, generator=seed(2)), None
    return filt, filt.model.simulate(steps, 3, u, seed(2))[1].detach(), u


def on_the_device():
    return as_accelerator() if GPU == "cpu" else nullcontext()


def outcome(filt, z, u, device, generator=None):
    result = filt.to(device)(z.to(device), u if u is None else u.to(device), generator=generator)
    slopes = torch.autograd.grad(result.log_likelihood.sum(), list(filt.parameters()))
    return [v.cpu() for v in (result.mean, result.std, result.log_likelihood, *slopes)]


class HostDraws(torch.overrides.TorchFunctionMode):
    """Gives every device the same random numbers."""

    def __torch_function__(self, fn, types, args=(), kwargs=None):
        if fn in (torch.rand, torch.randn) and kwargs.get("generator") is None:
            return fn(*args, **kwargs | {"device": "cpu"}).to(kwargs["device"])
        return fn(*args, **kwargs or {})


@every_case
def test_results_and_gradients_are_the_cpus(name):
    (filt, z, u), found = case(name), []
    for device, branches in (("cpu", nullcontext()), (GPU, on_the_device())):
        torch.manual_seed(3)
        with HostDraws(), branches:
            found.append(outcome(filt, z, u, device))
    assert_close(*found, rtol=1e-3, atol=1e-3)  # Draws are made in float32.


def test_a_large_field_gives_the_cpus_result():
    """Its batch of matrices is more than cuSOLVER's eigendecomposition is reported to take."""
    size, found = 1200 if GPU == "cuda" else 60, []
    filt, u = pf.EnKF(ring(size), 8, 1.0), torch.zeros(34, 1, 1)
    z = filt.model.simulate(1, 34, u, seed())[1].detach()
    for device in ("cpu", GPU):
        torch.manual_seed(3)
        with HostDraws():
            found.append(outcome(filt, z, u, device))
    assert_close(*found, rtol=1e-3, atol=1e-3)


@every_case
def test_a_seed_repeats_in_float32(name):
    torch.set_default_dtype(torch.float32)
    filt, z, u = case(name)
    with on_the_device():
        first, second = (outcome(filt, z, u, GPU, seed(0, GPU))[:3] for _ in range(2))
    assert_close(first, second, rtol=0, atol=0)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@every_case
def test_deterministic_mode_repeats_the_gradient_too(name, deterministic):
    torch.set_default_dtype(torch.float32)
    filt, z, u = case(name)
    with on_the_device():
        first, second = (outcome(filt, z, u, GPU, seed(0, GPU)) for _ in range(2))
    assert_close(first, second, rtol=0, atol=0)


NO_WAITS = ["pfgpf-edh", "published", "bootstrap", "pfpf-edh", "flow-edh"]
NO_WAITS += ["field", "field by parameters", "enkf"]


@pytest.mark.parametrize("name", NO_WAITS)
def test_an_online_step_never_waits(name):
    filt, z, u = case(name)
    filt, rows = filt.to(GPU), [z.to(GPU).unbind(1)] + ([] if u is None else [u.to(GPU).unbind(1)])
    *first, last = zip(*rows, strict=True)
    with on_the_device():
        state = filt.initial_state(3)
        for row in first:
            state = filt.step(state, *row)
        watch = torch.cuda.set_sync_debug_mode if GPU == "cuda" else str
        watch("error")
        try:
            with Reads() as reads:
                state = filt.step(state, *last)
        finally:
            watch("default")
    assert not reads.found and state.mean.isfinite().all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("has_gradient", [False, True])
def test_fused_steps_are_the_eager_ones(has_gradient):
    torch.set_default_dtype(torch.float32)
    q, z, found = pf.LearnableCovariance(0.1), observations(6).to(GPU), []
    for fused in (False, True):
        filt = pf.PFGPF(gaussian_model(f=0.8, q=q, h=lambda x: x + 0.1 * x.sin()), fused=fused)
        with torch.set_grad_enabled(has_gradient):
            result = filt.to(GPU)(z, generator=seed(0, GPU))
        found.append([result.mean, result.log_likelihood])
        if has_gradient:
            found[-1] += torch.autograd.grad(result.log_likelihood.sum(), q.log_scale)
    assert_close(*found, rtol=1e-3, atol=1e-3)


def learner():
    torch.set_default_dtype(torch.float32)
    parts = (
        pf.Gaussian(0.0, 1.0),
        pf.GaussianTransition(pf.NeuralFunction(1, base=0.3), pf.LearnableCovariance(2.0)),
        pf.GaussianObservation(torch.nn.Identity(), 0.3),
    )
    filt = pf.PFGPF(pf.StateSpaceModel(*parts, autocast=True), 32)
    return FilterModule(filt, window=2, optimizer=partial(torch.optim.Adam, lr=0.03), seed=0)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "16-mixed"])
def test_a_lightning_fit_learns(precision):
    module, z, options = learner(), observations(20, 8), {"precision": precision}
    if (GPU, precision) == ("cpu", "16-mixed"):  # Lightning would take bfloat16, and no scaler.
        options = {"plugins": MixedPrecision(precision, "cpu", torch.amp.GradScaler("cpu"))}
    fitter = trainer(accelerator=GPU, devices=1, max_epochs=6, deterministic=True, **options)
    try:
        fitter.fit(module, SequenceData(z, **ALL))
    finally:
        torch.use_deterministic_algorithms(False)
    best = pf.EKF(gaussian_model(f=0.8, q=0.2, r=0.3))(z).log_likelihood.sum()
    assert module.skipped_batches == 0 and module.cpu()(z).log_likelihood.sum() > best - 10


@pytest.mark.parametrize("devices", [(GPU, "cpu"), ("cpu", GPU)], ids=["down", "up"])
def test_a_lightning_checkpoint_moves_between_devices(devices, tmp_path):
    first, second, path = learner(), learner(), tmp_path / "a.ckpt"
    data = SequenceData(observations(8), **ALL)
    fitter = trainer(accelerator=devices[0], devices=1, max_steps=6)
    fitter.fit(first, data)
    fitter.save_checkpoint(path)
    loaded = load_weights(learner().filter.to(devices[1]), path)
    assert_close(loaded.state_dict(), first.filter.state_dict(), check_device=False)
    trainer(accelerator=devices[1], devices=1, max_steps=10).fit(second, data, ckpt_path=path)
    noises = [module.filter.model.transition.cov.learned().item() for module in (second, first)]
    assert second.global_step == 10 and noises[0] < noises[1] < 2
