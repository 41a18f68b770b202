"""Stand-ins, on the CPU, for what other devices lack or do slowly."""

from types import SimpleNamespace

import pytest
import torch
from common import peak_megabytes
from stand_in import Reads, as_accelerator
from support import FILTERS, every_filter, gaussian_model, seed
from test_gpu import CASES
from test_gpu import case as gpu_case
from test_torch import MODELS
from test_training import trainer
from torch import distributions as td
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchpfgpf as pf
from torchpfgpf.backend import generators
from torchpfgpf.backend.generators import default_generator
from torchpfgpf.backend.memory import require_memory
from torchpfgpf.backend.validation import Unvalidated
from torchpfgpf.training import FilterModule, SequenceData, load_weights

# On CUDA these work matrix by matrix, add in no fixed order, or wait for the host.
AVOIDED = ("linalg_qr", "geqrf", "scatter_add", "scatter_reduce", "bincount", "_linalg_eigh")
AVOIDED += ("cholesky_solve", "linalg_matrix_exp")
# Above 16 rows, these may wait for the host.
BY_LU = ("linalg_lu", "_linalg_slogdet", "_linalg_det", "linalg_inv", "_linalg_solve_ex")
# In deterministic mode these raise on CUDA, as does a cumsum of floats.
UNORDERED = ("median.dim", "nanmedian", "kthvalue", "put", "histc")


class Watch(TorchDispatchMode):
    """Lists each operator call, with the tensors that went in and came out."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, fn, types, args=(), kwargs=None):
        result = fn(*args, **kwargs or {})
        given, made = ([v for v in tree_leaves(t) if torch.is_tensor(v)] for t in (args, result))
        self.calls.append((fn.__name__, given, made))
        return result


def case(name):
    model, width = MODELS[name](), {"curved": 1, "robot": 5}.get(name)
    u = width and torch.full((2, 3, width), 0.3)
    return model, model.simulate(3, 2, u, seed())[1].detach(), u


def doubles(tensors):
    return [value for value in tensors if value.dtype == torch.float64]


@pytest.mark.parametrize(
    ("name", "kind"),
    sorted({(name, "curved") for name in FILTERS} | {("pfgpf", k) for k in MODELS}),
)
def test_a_float32_model_needs_no_float64(name, kind):
    """Tables may be worked out in float64, once, on the host."""
    torch.set_default_dtype(torch.float32)
    model, z, u = case(kind)
    filt = FILTERS[name](model, 48)
    filt.load_state_dict(filt.state_dict())
    assert not doubles([*filt.parameters(), *filt.buffers()])
    filt(z, u, generator=seed())
    with Watch() as watch:
        filt(z.requires_grad_(), u, generator=seed()).log_likelihood.sum().backward()
    assert not [op for op, _, made in watch.calls if doubles(made)]
    if kind == "curved":  # Without reads, a step takes every rung.
        with Watch() as watch:
            filt.to("meta")(
                z.detach()[:, :1].to("meta"), u[:, :1].to("meta")
            ).log_likelihood.sum().backward()
        assert all(value.is_cpu for _, _, made in watch.calls for value in doubles(made))


def test_training_and_loading_bring_no_float64_back(tmp_path):
    torch.set_default_dtype(torch.float32)
    module, seen = (
        FilterModule(pf.PFGPF(gaussian_model(r=pf.LearnableCovariance(1.0))).float(), window=2),
        [],
    )
    module.transfer_batch_to_device = lambda batch, *_: seen.append(batch["z"]) or batch
    fitter = trainer(max_epochs=1)
    fitter.fit(module, SequenceData(torch.randn(4, 4, 1).double().numpy()))
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    assert seen and not doubles(
        [*seen, *load_weights(module.filter, tmp_path / "a.ckpt").buffers()]
    )


def test_an_accelerator_need_not_hand_out_its_generator(monkeypatch):
    states = [torch.tensor(1)]
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda device: states[-1])
    monkeypatch.setattr(torch.mps, "set_rng_state", lambda state, device: states.append(state))
    generator = default_generator(torch.device("mps"))
    generator.set_state(generator.get_state() + 1)
    assert states == [1, 2]


@every_filter
@pytest.mark.parametrize("make", [pf.models.Acoustic, lambda: pf.models.SensorNetwork(5)])
@torch.no_grad()
def test_no_operator_that_is_slow_or_unordered_on_cuda(name, make):
    filt = FILTERS[name](make(), 40)
    z = filt.model.simulate(2, 2, generator=seed())[1]
    with Watch() as watch:
        filt(z)
    assert not {op for op, _, _ in watch.calls if op.startswith(AVOIDED)}
    assert not {op for op, v, _ in watch.calls if op.startswith(BY_LU) and v[0].shape[-1] > 16}


@pytest.mark.parametrize("name", CASES)
def test_nor_in_any_other_model_or_in_deterministic_mode(name):
    filt, z, u = gpu_case(name)
    filt(z, u)  # Constants are checked once, on the host.
    with as_accelerator(), Watch() as watch:
        filt(z, u).log_likelihood.sum().backward()
    avoided = tuple(op for op in AVOIDED + UNORDERED if op != "scatter_add")  # A gather's gradient.
    assert not {op for op, _, _ in watch.calls if op.startswith(avoided)}
    assert not {op for op, v, _ in watch.calls if op.startswith(BY_LU) and v[0].shape[-1] > 16}
    assert not any("cumsum" in op and v[0].is_floating_point() for op, v, _ in watch.calls)


@every_filter
def test_a_step_copies_nothing_from_the_host(name, monkeypatch):
    parts = (
        pf.Transition(lambda x: td.Normal(0.9 * x, 0.5)),
        pf.Observation(lambda x: td.Normal(x, 0.3)),
    )
    filt = FILTERS[name](pf.StateSpaceModel(pf.Gaussian([0.0, 0.0], 1.0), *parts), 32).to("meta")
    z = torch.empty(2, 2, device="meta")
    state = filt.step(filt.step(filt.initial_state(2), z), z)
    copies = []

    class Literals(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, fn, types, args=(), kwargs=None):
            if fn in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor):
                copies.append(args)
            return fn(*args, **kwargs or {})

    with Literals(), Watch() as watch:
        filt.step(state, z)
    copies += [op for op, given, _ in watch.calls if any(v.is_cpu and v.ndim for v in given)]
    assert not copies


@pytest.fixture
def reads():
    """Has the package take the CPU for a device that a read stalls, and lists the reads."""
    with as_accelerator(), Reads() as watch:
        yield watch.found


def mild(kind):
    if kind == "counts":
        sensor = pf.Observation(lambda x, u: td.Poisson((1 + x + u).exp()))
    else:
        sensor = pf.GaussianObservation(lambda x, u: x + 0.1 * x.tanh() + u, 0.5)
    transition = pf.GaussianTransition(
        lambda x: 0.8 * x + 0.01 * x.sin(), pf.LearnableCovariance(0.05)
    )
    model = pf.StateSpaceModel(
        pf.Gaussian([0.0] * (6 if kind == "wide" else 2), 0.1), transition, sensor
    )
    u = torch.zeros(2, 30, 1)
    return (
        pf.PFGPF(model, num_anchors=16 if kind == "mixture" else None),
        model.simulate(30, 2, u, seed())[1].detach(),
        u,
    )


@pytest.mark.parametrize("kind", ["narrow", "wide", "counts", "mixture"])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_an_ordinary_step_of_the_default_reads_once(kind, has_gradient, reads):
    (filt, z, u), counts = mild(kind), []
    with torch.set_grad_enabled(has_gradient):
        state = filt(z[:, :8], u[:, :8], generator=seed()).state
        for steps in (2, 7):
            reads.clear()
            filt(z[:, 8 : 8 + steps], u[:, 8 : 8 + steps], generator=seed(), state=state)
            counts.append(len(reads))
        reads.clear()
        filt.step(state, z[:, 8], u[:, 8], seed())
    assert (counts[1] - counts[0], len(reads)) == (5, 1)


def test_speculating_changes_no_result(request):
    """With outliers, gaps, an empty slot and the steps that are audited."""
    filt, z, u = mild("narrow")
    z[0, 9], z[:, 12], z[1, 20], u[1, 20] = 9.0, torch.nan, torch.nan, torch.nan

    def run():
        result, state, generator = filt(z, u, generator=seed()), filt.initial_state(2), seed()
        for row in zip(z.unbind(1), u.unbind(1), strict=True):
            state = filt.step(state, *row, generator)
        slopes = torch.autograd.grad(result.log_likelihood.sum(), list(filt.parameters()))
        return result.mean, result.cov, state.mean, state.log_likelihood, slopes

    expected = run()
    request.getfixturevalue("reads")
    assert_close(run(), expected)


@pytest.mark.parametrize(
    "law",
    [
        lambda x: td.Uniform(x - 9, x + 9),
        lambda x: td.Binomial(5, logits=x),
        lambda x: td.Dirichlet(x.exp()),
        lambda x: td.OneHotCategorical(x.softmax(-1)),
        lambda x: td.MultivariateNormal(x, torch.eye(2) * x[..., :1, None].exp()),
        lambda x: td.MultivariateNormal(x, scale_tril=torch.eye(2)),
        lambda x: td.Independent(td.LogNormal(x, 1.0), 1),
    ],
)
def test_a_distributions_checks_are_passed_over_without_a_read(law):
    x = torch.randn(3, 4, 2)
    value = law(x).sample()
    with Unvalidated(), Watch() as watch:
        found = law(x).log_prob(value)
    assert_close(found, law(x).log_prob(value))
    assert not [op for op, _, _ in watch.calls if "scalar_dense" in op or "all_true" in op]


class TF32(TorchDispatchMode):
    """Matrix products keep ten bits of each factor, unless full precision is asked for."""

    def __torch_dispatch__(self, fn, types, args=(), kwargs=None):
        is_product = fn.__name__.split(".")[0] in ("mm", "bmm", "addmm", "baddbmm")
        if is_product and torch.get_float32_matmul_precision() != "highest":
            cut = lambda v: (v.contiguous().view(torch.int32) & -(2**13)).view(v.dtype)  # noqa: E731
            args = (*args[:-2], *tree_map_only(torch.Tensor, cut, args[-2:]))
        return fn(*args, **kwargs or {})


@every_filter
@torch.no_grad()
def test_tf32_does_not_reach_the_filters_algebra(name):
    torch.set_default_dtype(torch.float32)
    cart = gaussian_model([1000.0, 1.0], 0.01, [[1, 0.1], [0, 1]], 1e-3, [[1.0, 0.0]], 0.01)
    filt, z = FILTERS[name](cart, 32), cart.simulate(5, generator=seed())[1]
    expected = filt(z, generator=seed()).mean
    torch.set_float32_matmul_precision("high")
    try:
        with TF32():
            assert torch.tensor([[1000.3]]).mm(torch.ones(1, 1)).item() == 1000
            assert_close(filt(z, generator=seed()).mean, expected)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("way", ["call", "steps", "smooth"])
@pytest.mark.parametrize("name", ["ekf", "pfgpf"])
def test_nor_its_backward_pass(name, way):
    torch.set_default_dtype(torch.float32)
    f = torch.nn.Parameter(torch.tensor([[1, 0.1], [0, 1]]))
    cart = gaussian_model([0.0, 0.0], 1000.0, f, 1e-3, lambda x: x[..., :1], 0.01)
    filt, z = FILTERS[name](cart, 32), cart.simulate(5, generator=seed())[1].detach()

    def gradient():
        state, generator = filt.initial_state(), seed()
        for row in z if way == "steps" else ():
            state = filt.step(state, row, generator=generator)
        run = filt.smooth if way == "smooth" else filt
        found = state if way == "steps" else run(z, generator=generator)
        return torch.autograd.grad(found.log_likelihood + found.mean.sum(), f)

    expected = gradient()
    torch.set_float32_matmul_precision("high")
    try:
        with TF32():
            assert_close(gradient(), expected)
        assert torch.get_float32_matmul_precision() == "high"
        f.register_hook(lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            gradient()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_memory_guard_counts_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**30, 80 * 2**30))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 3 * 2**30)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2 * 2**30)
    with pytest.raises(MemoryError, match=r"3\.0 GiB, but 2\.0 GiB"):
        require_memory(3 * 2**30, torch.device("cuda"), "")


@pytest.mark.parametrize("name", ["pfgpf", "pfgpf-edh", "bootstrap"])
@pytest.mark.parametrize("largest", [2**16, 2**24])
@torch.no_grad()
def test_the_memory_guard_is_within_twice_the_peak(name, largest, monkeypatch):
    """With chunks that cut the batch and the loops, and with those of an accelerator."""
    estimates, filt = [], FILTERS[name](pf.models.Acoustic(), 512)
    monkeypatch.setattr("torchpfgpf.loop.chunks._CPU_NUMBERS", largest)
    monkeypatch.setattr(
        "torchpfgpf.loop.memory_estimate.require_memory", lambda n, *_: estimates.append(n)
    )
    peak = peak_megabytes(filt, filt.model.simulate(1, 8)[1])
    assert 0.5 < estimates[0] / 2**20 / peak < 2


PRECISION_SWITCHES = {
    "generic": (torch.backends, "fp32_precision", "tf32", "ieee"),
    "cuda": (torch.backends.cudnn, "fp32_precision", "tf32", "ieee"),
    "products": (torch.backends.cuda.matmul, "fp32_precision", "tf32", "none"),
    "older": (torch.backends.cuda.matmul, "allow_tf32", True, False),
}


@pytest.mark.parametrize("name", PRECISION_SWITCHES)
def test_the_precision_settings_are_as_if_no_filter_had_run(name):
    holder, setting, on, off = PRECISION_SWITCHES[name]
    products, within = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul), set()
    torch.set_default_dtype(torch.float32)
    model = gaussian_model(h=lambda x: within.update(v.fp32_precision for v in products) or x)

    def settings(work):
        torch.set_float32_matmul_precision("highest")
        for part in (torch.backends, torch.backends.cudnn, *products):
            part.fp32_precision = "none"
        setattr(holder, setting, on)
        work()
        found = [part.fp32_precision for part in products]
        setattr(holder, setting, off)
        return found, [v.fp32_precision for v in products], torch.get_float32_matmul_precision()

    assert settings(lambda: pf.EKF(model)([1.0])) == settings(lambda: None)
    assert within == {"ieee"}


def test_an_accelerators_own_default_generator_advances(monkeypatch):
    """Its state is reached through the device's module, so it cannot be known for itself."""
    own = torch.Generator().manual_seed(0)
    stand_in = SimpleNamespace(get_state=own.get_state, set_state=own.set_state)
    monkeypatch.setattr(generators, "default_generator", lambda device: stand_in)
    draws = set()
    for _ in range(3):
        with generators.as_global(own):
            draws.add(torch.rand((), generator=own).item())
    assert len(draws) == 3


@pytest.mark.parametrize("work", [*FILTERS, "maximum_likelihood", "data"])
def test_the_default_device_does_not_matter(work, tmp_path):
    """The model stays on the CPU, and whatever is made without a device has no values."""
    z, path = torch.randn(1, 12, 1), tmp_path / "z.csv"
    path.write_text("sequence,time,z\na,0,1\na,1,2\nb,0,3\n")

    def run(filt):
        if work == "maximum_likelihood":
            return pf.training.maximum_likelihood(filt, z).log_likelihood
        if work == "data":
            loader = SequenceData.from_file(path, segment=1, fractions=(0, 1, 0)).val_dataloader()
            return loader.collate_fn([loader.dataset[i] for i in range(3)])["z"].sum().item()
        return filt(z, generator=seed()).log_likelihood.item()

    make = FILTERS.get(work, FILTERS["ekf"])
    first, second = (
        make(gaussian_model(q=pf.LearnableCovariance(1.0), h=torch.sinh), 32) for _ in "ab"
    )
    with torch.device("meta"):
        found = run(first)
    assert found == run(second)
