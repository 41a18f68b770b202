"""Training with Lightning."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from scipy.optimize import minimize_scalar
from support import FILTERS, as_callable, curved_model, every_filter, gaussian_model, kalman, seed
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.training import FilterModule, SequenceData, load_weights

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(workers|dataloader|DataLoader|LeafSpec|not empty)"),
]
ALL = {"fractions": (1, 0, 0)}


def trainer(**options):
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": False,
    }
    return Trainer(**{**quiet, "accelerator": "cpu", "num_sanity_val_steps": 0, **options})


def unknown_noise(h=1.0):
    return gaussian_model(f=0.8, q=pf.LearnableCovariance(2.0), h=h, r=0.3)


def observations(steps=20, count=4):
    return gaussian_model(f=0.8, q=0.2, r=0.3).simulate(steps, count, generator=seed())[1]


def test_lbfgs_finds_the_maximum_likelihood():
    z, model = observations(), unknown_noise()
    lbfgs = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe")
    trainer(max_epochs=2).fit(
        FilterModule(pf.PFGPF(model), optimizer=lbfgs), SequenceData(z, **ALL)
    )

    def loss(q):
        return -sum(kalman(row, [0.0], [[1.0]], [[0.8]], [[q]], [[1.0]], [[0.3]])[2] for row in z)

    assert model.transition.cov.learned().item() == pytest.approx(
        minimize_scalar(loss, bounds=(0.01, 2)).x, rel=1e-3
    )


@every_filter
def test_fit_validate_test_and_predict(name):
    model, lengths = curved_model(), [5, 3, 5, 2, 4, 5]
    u = torch.randn(6, 5, 1)
    x, z = model.simulate(5, 6, u, seed())
    data = SequenceData(z, u, lengths, x, fractions=(0.6, 0.2, 0.2), batch_size=2)
    before = [p.detach().clone() for p in model.parameters()]
    plateau = torch.optim.lr_scheduler.ReduceLROnPlateau
    module, fitter = (
        FilterModule(FILTERS[name](model, 32), window=2, lr_scheduler=plateau),
        trainer(max_epochs=2),
    )
    fitter.fit(module, data)
    assert module.skipped_batches == 0
    assert not any(torch.equal(a, b) for a, b in zip(before, model.parameters(), strict=True))
    for stage, run in (("val", fitter.validate), ("test", fitter.test)):
        (logged,) = run(module, data, verbose=False)
        assert set(logged) == {f"{stage}/{key}" for key in ("loss", "log_likelihood", "ess", "mse")}
    assert [
        n for batch in fitter.predict(module, data) for n in batch["lengths"].tolist()
    ] == lengths


def test_windows_carry_the_belief_and_the_loss_is_per_observed_step():
    z, filt = observations(), pf.EKF(unknown_noise())
    z[0, 3] = torch.nan
    fitter = trainer(max_epochs=1)
    module = FilterModule(filt, window=6, optimizer=partial(torch.optim.SGD, lr=0.0))
    fitter.fit(module, SequenceData([z[0], z[1, :7], z[2], z[3]], **ALL))
    exact = filt(z, lengths=[20, 7, 20, 20]).log_likelihood.sum() / 66
    assert fitter.global_step == 4
    assert fitter.callback_metrics["train/loss"].item() == pytest.approx(-exact.item())


def test_a_split_by_time_scores_each_part_given_the_past():
    z, filt = observations(count=1), pf.EKF(unknown_noise())
    (logged,) = trainer().test(
        FilterModule(filt), SequenceData(z, fractions=(0.5, 0.25, 0.25)), verbose=False
    )
    assert logged["test/log_likelihood"] == pytest.approx(
        filt(z).step_log_likelihood[0, 15:].mean().item()
    )


def test_supervised_loss_and_scheduler():
    data = SequenceData.from_model(gaussian_model(f=0.8, q=0.05, r=0.3), 10, 8, **ALL)
    module = FilterModule(
        pf.PFGPF(unknown_noise()),
        loss="mse",
        optimizer=partial(torch.optim.Adam, lr=0.3),
        lr_scheduler=partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.9),
    )
    fitter = trainer(max_epochs=10)
    fitter.fit(module, data)
    assert module.filter.model.transition.cov.learned() < 0.2
    assert fitter.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.3 * 0.9**10)
    with pytest.raises(ValueError, match="true `states`"):
        trainer(max_epochs=1).fit(module, SequenceData(observations()))


@pytest.mark.parametrize("fault", ["loss", "gradient"])
def test_a_bad_batch_is_skipped_and_counted(fault):
    z, model = observations(5, 3), unknown_noise()
    if fault == "loss":
        z[1, 2] = torch.inf
    else:
        calls = iter([1.0, 1.0, torch.nan, 1.0])  # The first is the check of the gradient.
        model.transition.cov.learned.log_scale.register_hook(
            lambda gradient: gradient * next(calls)
        )
    module, fitter = FilterModule(pf.PFGPF(model)), trainer(max_epochs=1)
    with pytest.warns(RuntimeWarning, match="skipped batch"):
        fitter.fit(module, SequenceData(z, batch_size=1, **ALL))
    assert (module.skipped_batches, fitter.global_step) == (1, 3)
    assert 1.9 < model.transition.cov.learned() < 2


@pytest.mark.parametrize("learn", ["all", "model", "proposal"])
def test_what_is_learned(learn):
    filt = pf.PFGPF(unknown_noise(), 32, proposal=pf.SplineProposal(1, 1))
    before = {name: p.detach().clone() for name, p in filt.named_parameters()}
    trainer(max_epochs=1).fit(FilterModule(filt, learn=learn), SequenceData(observations(3), **ALL))
    changed = {
        name.split(".")[0]
        for name, p in filt.named_parameters()
        if not torch.equal(p, before[name])
    }
    assert changed == ({"model", "proposal"} if learn == "all" else {learn})


def test_an_interrupted_fit_resumes_to_the_same_weights(tmp_path):
    class Interrupt(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.current_epoch == 2:
                raise OSError("power cut")

    def module(number):
        decay = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
        return FilterModule(
            pf.PFGPF(unknown_noise(as_callable(1.0)), 32), window=3, lr_scheduler=decay, seed=number
        )

    data, whole, resumed = SequenceData(observations(6, 1), **ALL), module(1), module(2)
    trainer(max_epochs=4).fit(whole, data)
    with pytest.raises(OSError, match="power cut"):
        callbacks = [Interrupt(), ModelCheckpoint(tmp_path, "last")]
        trainer(max_epochs=4, callbacks=callbacks, enable_checkpointing=True).fit(module(1), data)
    assert (
        torch.load(tmp_path / "last.ckpt", weights_only=True)["torchpfgpf"]["format_version"] == 2
    )
    trainer(max_epochs=4).fit(resumed, data, ckpt_path=tmp_path / "last.ckpt", weights_only=True)
    assert_close(resumed.state_dict(), whole.state_dict())
    elsewhere = gaussian_model(5.0, f=0.8, q=pf.LearnableCovariance(9.0), h=as_callable(1.0))
    load_weights(pf.EKF(elsewhere), tmp_path / "last.ckpt")
    assert elsewhere.prior.mean.value == 5 and elsewhere.transition.cov.learned() < 2
    with pytest.raises(ValueError, match="does not fit this model"):
        load_weights(pf.EKF(curved_model()), tmp_path / "last.ckpt")


def test_truncation_bounds_what_autograd_holds():
    def most_held(steps):
        held, peak = [0], [0]

        class Saved:
            def __init__(self, tensor):
                self.tensor = tensor.detach()
                held[0] += tensor.numel()
                peak[0] = max(peak[0], held[0])

            def __del__(self):
                held[0] -= self.tensor.numel()

        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            trainer(max_epochs=1).fit(
                FilterModule(pf.GPF(unknown_noise(), 32), window=2),
                SequenceData(observations(steps), **ALL),
            )
        return peak[0]

    assert 0 < most_held(6) == most_held(30)


def test_a_network_learns_unknown_dynamics():
    truth = gaussian_model([0, 0], 1, lambda x: 1.8 * (1.5 * x.flip(-1)).sin(), 0.03, 1.0, 0.2)
    model = gaussian_model(
        [0, 0],
        1,
        pf.NeuralFunction(2, base=0.0, hidden_sizes=[32]),
        pf.LearnableCovariance(1.0),
        1.0,
        0.2,
    )
    x, z = truth.simulate(30, 32, generator=seed(1))
    before = pf.metrics.mse(pf.PFGPF(model, 16)(z, generator=seed()).mean, x).mean()
    module = FilterModule(
        pf.PFGPF(model, 16), window=3, optimizer=partial(torch.optim.Adam, lr=0.02)
    )
    trainer(max_epochs=4).fit(module, SequenceData.from_model(truth, 30, 256, **ALL))
    after, best = (
        pf.metrics.mse(pf.PFGPF(m, 64)(z, generator=seed()).mean, x).mean() for m in (model, truth)
    )
    assert after < 1.15**2 * best < before


def test_acoustic_noise_shrinks_toward_the_truth():
    model = pf.models.Acoustic(learn="scalar")
    module = FilterModule(
        pf.PFGPF(model, 128), window=4, optimizer=partial(torch.optim.Adam, lr=0.2)
    )
    trainer(max_epochs=2).fit(module, SequenceData.from_model(model, 16, 2, **ALL))
    assert model.transition.cov.learned()[0, 0] < 1


def test_two_processes_draw_apart_and_end_together(tmp_path):
    script = Path(__file__).with_name("ddp_script.py")
    done = subprocess.run(
        [sys.executable, script, tmp_path], capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert not torch.equal(first["draws"], second["draws"])
    assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert first["weights"]["filter.model.transition.cov.learned.log_scale"] < 0
    assert first["skipped"] == second["skipped"] == 2
    assert_close(first["segments"], second["segments"], rtol=0, atol=0)
    assert first["segments"][0] < -0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fractions": (0.5, 0.2, 0.2)}, "sum to 1"),
        ({"lengths": [1, 2, 3, 99]}, "lengths"),
        ({"inputs": torch.zeros(4, 3, 1)}, "inputs"),
        ({"split": "random"}, "split"),
    ],
)
def test_bad_data(options, message):
    with pytest.raises(ValueError, match=message):
        SequenceData(observations(), **options)
