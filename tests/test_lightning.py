"""Lightning's own features, with windows as its steps."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.tuner import Tuner
from support import as_callable, gaussian_model
from test_training import ALL, observations, pytestmark, trainer, unknown_noise  # noqa: F401
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchpfgpf as pf
from torchpfgpf.training import FilterModule, SequenceData, load_weights

SGD = partial(torch.optim.SGD, lr=0.1)
LOADERS = {
    "SequenceData": lambda z, size: SequenceData(z, batch_size=size, **ALL),
    "its loader": lambda z, size: SequenceData(z, batch_size=size, **ALL).train_dataloader(),
    "DataLoader": lambda z, size: DataLoader(TensorDataset(z), size, shuffle=True),
}
every_loader = pytest.mark.parametrize("load", LOADERS.values(), ids=LOADERS)


def weight(module):
    return module.filter.model.transition.cov.learned.log_scale.item()


def fitted(data, module=None, **options):
    module = FilterModule(pf.EKF(unknown_noise()), optimizer=SGD, seed=0, **module or {})
    trainer(**{"max_epochs": 1} | options).fit(module, data)
    return module


@pytest.mark.parametrize("clip", [None, 0.05])
def test_a_gradient_scaler_changes_nothing(clip):
    torch.set_default_dtype(torch.float32)
    z, settings = observations(10, 5), {"window": 5, "max_grad_norm": clip}
    z[2, 7] = torch.inf
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    with pytest.warns(RuntimeWarning, match="skipped batch .*infinite"):
        plain, mixed = (
            fitted(SequenceData(z, batch_size=1, **ALL), settings, plugins=p)
            for p in ([], [scaled])
        )
    assert weight(mixed) == pytest.approx(weight(plain), rel=1e-5) and weight(plain) < -0.04
    assert mixed.skipped_batches == plain.skipped_batches == 1


@pytest.mark.parametrize("accumulated", [1, 2])
def test_an_overflow_of_the_scaler_costs_one_update(accumulated):
    torch.set_default_dtype(torch.float32)
    parts = pf.GaussianTransition(torch.nn.Linear(1, 1), 0.2), pf.GaussianObservation(1.0, 0.3)
    module = FilterModule(
        pf.PFGPF(pf.StateSpaceModel(pf.Gaussian(0, 1), *parts, autocast=True), 32), window=2
    )
    scaler = torch.amp.GradScaler("cpu", 2.0**24)
    plugin = MixedPrecision("16-mixed", "cpu", scaler)
    plugin.autocast_context_manager = partial(torch.autocast, "cpu", torch.float16)
    fitter = trainer(max_epochs=1, plugins=plugin, accumulate_grad_batches=accumulated)
    fitter.fit(module, SequenceData(observations(120, 1), **ALL))
    made = int(next(iter(fitter.optimizers[0].state.values()))["step"])
    overflows = 24 - math.log2(scaler.get_scale())
    assert overflows > 0 and made == 60 // accumulated - overflows and not module.skipped_batches


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_true_half_precision_is_refused_before_anything_is_rounded(precision):
    module = FilterModule(pf.EKF(unknown_noise()))
    with pytest.raises(ValueError, match=precision):
        trainer(precision=precision).fit(module, SequenceData(observations(), **ALL))
    assert all(value.dtype == torch.float64 for value in module.state_dict().values())


@pytest.mark.parametrize("is_converted", [True, False])
def test_numpy_numbers_do_not_spoil_a_checkpoint(is_converted, tmp_path):
    fading = partial(torch.optim.lr_scheduler.LambdaLR, lr_lambda=lambda epoch: np.exp(-epoch))
    settings = {"lr": np.float64(0.01), "lr_scheduler": fading, "max_grad_norm": np.float32(5)}
    module, path = fitted(SequenceData(observations(), **ALL), settings), tmp_path / "a.ckpt"
    module.trainer.save_checkpoint(path)
    checkpoint = torch.load(path, weights_only=True)
    if not is_converted:  # As an earlier release wrote it.
        checkpoint["hyper_parameters"] |= {"lr": np.float64(0.01), "window": np.int64(2)}
        torch.save(checkpoint, path)
    assert_close(
        load_weights(pf.EKF(unknown_noise()), path).state_dict(), module.filter.state_dict()
    )


def test_sparse_gradients_are_trained():
    table = torch.nn.Embedding(3, 1, sparse=True)
    model = gaussian_model(f=lambda x, u: x / 2 + table(u[..., 0].long()), q=0.1)
    model.table, before = table, table.weight.detach().clone()
    module = FilterModule(pf.PFGPF(model, 32), optimizer=torch.optim.SparseAdam)
    trainer(max_epochs=2).fit(module, SequenceData(observations(), torch.ones(4, 20, 1), **ALL))
    assert (table.weight != before).flatten().tolist() == [False, True, False]


@every_loader
def test_the_trainer_clips(load):
    module = fitted(load(observations(), 4), {"window": 5}, gradient_clip_val=0.01)
    assert weight(module) == pytest.approx(-4 * 0.1 * 0.01, rel=1e-3)


@every_loader
def test_the_trainer_accumulates(load):
    together = fitted(load(observations(), 4))
    assert weight(fitted(load(observations(), 1), accumulate_grad_batches=4)) == pytest.approx(
        weight(together)
    )
    windows = fitted(load(observations(), 4), {"window": 5}, accumulate_grad_batches=2)
    assert windows.trainer.global_step == 2


def test_lr_find(tmp_path):
    module = FilterModule(pf.EKF(gaussian_model(q=pf.LearnableCovariance(1e-3), r=1e-4)), window=2)
    fitter, data = (
        trainer(max_epochs=3, default_root_dir=tmp_path),
        SequenceData(observations() / 99),
    )
    Tuner(fitter).lr_find(module, datamodule=data, num_training=30, min_lr=1e-3)
    assert weight(module) == 0 and module.lr is not None
    fitter.fit(module, data)
    assert fitter.optimizers[0].param_groups[0]["lr"] == module.lr and fitter.global_step == 30


def test_two_validation_loaders():
    z, plateau = observations(), torch.optim.lr_scheduler.ReduceLROnPlateau
    module, fitter = (
        FilterModule(pf.EKF(unknown_noise()), lr_scheduler=plateau),
        trainer(max_epochs=2),
    )
    fitter.fit(module, DataLoader(z), [DataLoader(z[:2]), DataLoader(z[2:])])
    for number, part in enumerate(z.split(2)):
        logged = fitter.callback_metrics[f"val/log_likelihood/dataloader_idx_{number}"]
        assert logged.item() == pytest.approx(module(part).log_likelihood.sum().item() / 40)


def test_a_checkpoint_keeps_the_settings(tmp_path):
    decay = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    settings = {"window": 7, "max_grad_norm": 2.0, "horizon": 3, "learn": "model"}
    module = fitted(SequenceData(observations()), settings | {"lr_scheduler": decay})
    module.trainer.save_checkpoint(tmp_path / "a.ckpt")
    load = partial(FilterModule.load_from_checkpoint, tmp_path / "a.ckpt", weights_only=True)
    loaded = load(filter=pf.EKF(unknown_noise()))
    assert {name: getattr(loaded, name) for name in settings} == settings
    (optimizer,), (timing,) = loaded.configure_optimizers()
    assert type(optimizer) is torch.optim.SGD and timing["scheduler"].gamma == 0.5
    assert weight(loaded) == weight(module) and load(filter=loaded.filter, window=2).window == 2
    module.make_optimizer = lambda weights: SGD(weights)
    module.trainer.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.warns(UserWarning, match="optimizer .* pass it again"):
        load(filter=loaded.filter)


@every_loader
@pytest.mark.parametrize("when", [{"every_n_epochs": 1}, {"every_n_train_steps": 2}], ids=str)
def test_a_fit_resumes_to_the_same_weights_from_any_checkpoint(load, when, tmp_path):
    def module(number):
        decay = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.7)
        filt = pf.PFGPF(unknown_noise(as_callable(1.0)), 32)
        return FilterModule(filt, window=2, lr_scheduler=decay, seed=number)

    z, whole, saver = (
        observations(5, 4),
        module(1),
        ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when),
    )
    trainer(max_epochs=3, callbacks=[saver], enable_checkpointing=True).fit(whole, load(z, 2))
    paths = list(tmp_path.glob("*.ckpt"))
    assert len(paths) == (3 if "every_n_epochs" in when else 9)
    for path in paths:
        torch.manual_seed(5)
        resumed = module(2)
        trainer(max_epochs=3).fit(resumed, load(z, 2), ckpt_path=path, weights_only=True)
        assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0, msg=path.name)


@pytest.mark.parametrize("load", [*LOADERS.values(), None], ids=[*LOADERS, "ragged"])
def test_a_schedule_over_the_estimated_steps_ends_with_the_fit(load):
    fitter, z = trainer(max_epochs=3), observations(9, 5)

    def one_cycle(optimizer):
        steps = fitter.estimated_stepping_batches
        return torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=steps)

    module = FilterModule(
        pf.EKF(unknown_noise()), window=4, lr_scheduler=one_cycle, scheduler_interval="step"
    )
    fitter.fit(
        module, load(z, 2) if load else SequenceData(z, None, [9, 2, 5, 1, 9], batch_size=2, **ALL)
    )
    scheduler = fitter.lr_scheduler_configs[0].scheduler
    assert (
        fitter.global_step == scheduler.total_steps == scheduler.last_epoch == (27 if load else 18)
    )


def test_loaders_without_a_count_of_windows():
    z, filt = observations(9, 3), pf.EKF(unknown_noise())
    ragged = [row[:n] for row, n in zip(z, [9, 2, 5], strict=True)]
    for loader in (DataLoader(ragged, shuffle=True), ({"z": row} for row in ragged)):
        fitter = trainer(max_epochs=1)
        fitter.fit(FilterModule(filt, window=4, optimizer=partial(SGD, lr=0.0)), loader)
        exact = filt(z, lengths=[9, 2, 5]).log_likelihood.sum().item() / 16
        assert fitter.global_step == 6
        assert math.isclose(fitter.callback_metrics["train/log_likelihood"], exact, rel_tol=1e-6)
