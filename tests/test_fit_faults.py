"""Ways in which a fit once went wrong without a word, each beside another of its kind."""

import math
import warnings
from functools import partial

import pytest
import torch
from lightning.pytorch import Callback, LightningDataModule
from lightning.pytorch.callbacks import ModelCheckpoint
from support import as_callable, gaussian_model, seed
from test_maximum import parameter
from test_training import ALL, observations, pytestmark, trainer, unknown_noise  # noqa: F401
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.testing import assert_close
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler

import torchpfgpf as pf
from torchpfgpf.training import FilterModule, SequenceData, maximum_likelihood

STILL, SGD = partial(torch.optim.SGD, lr=0.0), partial(torch.optim.SGD, lr=0.1)


def walk(**options):
    model = gaussian_model(cov=1e4, q=pf.LearnableCovariance(0.3), r=0.3)
    return FilterModule(pf.EKF(model), **{"optimizer": STILL, "seed": 0} | options)


def exact_loss(z, first=0):
    return -walk()(z).step_log_likelihood[..., first:].mean().item()


class Seen(Callback):
    """Notes the first reading of each window."""

    def __init__(self):
        self.epochs = []

    def on_train_epoch_start(self, *_):
        self.epochs.append([])

    def on_train_batch_start(self, trainer, module, batch, index):
        self.epochs[-1] += batch["z"][:, 0, 0].tolist()


@pytest.mark.parametrize("way", ["test", "validate", "resume", "reload", "second loader"])
def test_kept_beliefs_do_not_outlive_their_recording(way, tmp_path):
    z, path = observations(80, 1), tmp_path / "a.ckpt"
    shares = (0.5, 0, 0.5) if way == "test" else (0.5, 0.5, 0)
    old, new = (SequenceData(v, segment=10, fractions=shares) for v in (z, z + 50))

    class Swapping(LightningDataModule):
        def train_dataloader(self):
            return (new if self.trainer.current_epoch else old).train_dataloader()

    first, later = trainer(max_epochs=1), trainer(max_epochs=2, reload_dataloaders_every_n_epochs=1)
    first.fit(walk(), old)
    first.save_checkpoint(path)
    name, expected = "train/loss", exact_loss(z[:, :40] + 50)
    if way in ("test", "validate"):
        getattr(later, way)(walk(), new, ckpt_path=path, verbose=False)
        name, expected = f"{way[:4].rstrip('i')}/loss", exact_loss(z + 50, 40)
    elif way == "resume":
        later.fit(walk(), new, ckpt_path=path)
    elif way == "reload":
        later.fit(walk(), datamodule=Swapping())
    else:
        later.fit(walk(), old.train_dataloader(), [old.val_dataloader(), new.val_dataloader()])
        name, expected = "val/loss/dataloader_idx_1", exact_loss(z + 50, 40)
    assert later.callback_metrics[name].item() == pytest.approx(expected, rel=1e-5)


def test_a_belief_between_windows_does_not_outlive_its_batch(tmp_path):
    z, first, later = observations(20, 1), trainer(max_steps=2), trainer(max_steps=4)
    first.fit(walk(window=5), SequenceData(z, **ALL))
    first.save_checkpoint(tmp_path / "a.ckpt")
    module, calls = walk(window=5), []
    module.filter.register_forward_pre_hook(lambda *_: calls.append(0))
    later.fit(module, SequenceData(z + 50, **ALL), ckpt_path=tmp_path / "a.ckpt")
    assert later.global_step == 4 and not calls


@pytest.mark.parametrize(
    ("options", "interval", "shares"),
    [
        ({"check_val_every_n_epoch": 5}, "epoch", (0.5, 0.5, 0)),
        ({}, "step", (0.5, 0.5, 0)),
        ({}, "step", (1, 0, 0)),
    ],
)
def test_a_plateau_is_judged_by_new_losses_alone(options, interval, shares):
    module = FilterModule(
        pf.EKF(unknown_noise()),
        window=2,
        lr=0.002,
        lr_scheduler=partial(ReduceLROnPlateau, patience=2),
        scheduler_interval=interval,
    )
    fitter = trainer(max_epochs=15 if options else 4, **options)
    fitter.fit(module, SequenceData(observations(10), fractions=shares))
    assert fitter.optimizers[0].param_groups[0]["lr"] == 0.002
    assert fitter.lr_scheduler_configs[0].scheduler.last_epoch == (2 if options else 3)


@pytest.mark.parametrize("limit", [0.5, 2])
@pytest.mark.parametrize("is_own", [True, False])
def test_the_limit_counts_batches_of_sequences(limit, is_own):
    z, seen = torch.arange(40.0).expand(4, 40).unsqueeze(-1), Seen()
    data = SequenceData(z, batch_size=1, **ALL) if is_own else DataLoader(z)
    fitter = trainer(max_epochs=2, limit_train_batches=limit, callbacks=[seen])
    fitter.fit(walk(window=5), data)
    assert seen.epochs == [[*range(0, 40, 5)] * 2] * 2
    assert fitter.estimated_stepping_batches == 32 and fitter.limit_train_batches == limit


def test_ragged_passes_lose_no_window_and_resume(tmp_path):
    """Batches of two take 2 or 4 windows, so the passes differ in length, and epochs do not."""
    rows = [torch.arange(float(size)) + 100 * n for n, size in enumerate([8, 8, 2, 2])]

    def padded(batch):
        z = nn.utils.rnn.pad_sequence(batch, True, torch.nan).unsqueeze(-1)
        return {"z": z, "lengths": [len(row) for row in batch]}

    loader, places = DataLoader(rows, 2, shuffle=True, collate_fn=padded), []
    make = partial(walk, window=2, optimizer=pf.training.defaults.adam)
    whole, saver = make(), ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
    whole.on_train_batch_end = lambda _, batch, index: places.append(batch["place"])
    trainer(max_epochs=8, callbacks=[saver], enable_checkpointing=True).fit(whole, loader)
    passes = "".join(f"{place.first}{' ' * place.ends_pass}" for place in places).split(" ")[:-1]
    assert {"02460246"} < set(passes) <= {"02460246", "02460", "00246"}
    for path in tmp_path.glob("*.ckpt"):
        trainer(max_epochs=8).fit(resumed := make(), loader, ckpt_path=path)
        assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0, msg=path.name)


@pytest.mark.parametrize("way", ["as they are", "rebuilt"])
def test_a_loader_that_is_passed_directly_looks_as_far_ahead(way):
    def fitted(given):
        data = SequenceData(observations(60, 1), segment=6, fractions=(0.5, 0.5, 0))
        fitter = trainer(max_epochs=1)
        fitter.fit(walk(horizon=12), *given(data))
        return fitter.callback_metrics

    def loaders(data):
        train, val = data.train_dataloader(), data.val_dataloader()
        if way == "rebuilt":
            val = DataLoader(Subset(val.dataset, range(5)), 32, collate_fn=val.collate_fn)
        return train, val

    assert_close(fitted(loaders), fitted(lambda data: [data]))


def test_a_users_sampler_chooses_the_sequences():
    z, seen = torch.arange(6.0).view(6, 1, 1).expand(6, 4, 1), Seen()
    own = SequenceData(z, **ALL).train_dataloader()
    loader = DataLoader(own.dataset, 2, sampler=[4, 1, 4], collate_fn=own.collate_fn)
    trainer(max_epochs=1, callbacks=[seen]).fit(walk(), loader)
    assert seen.epochs == [[4, 1, 4]]


@pytest.mark.parametrize("draws", ["loader", "sampler", "dataset"])
def test_a_loader_that_draws_resumes_to_the_same_weights(draws, tmp_path):
    z = observations(8, 4)

    class Crops:
        def __len__(self):
            return 4

        def __getitem__(self, index):
            return z[index, : int(torch.randint(2, 9, ()))]

    def loader():
        if draws == "sampler":
            return DataLoader(z, sampler=SubsetRandomSampler(range(4), seed(3)))
        return (
            DataLoader(z, shuffle=True, generator=seed(3))
            if draws == "loader"
            else DataLoader(Crops())
        )

    make = partial(walk, window=4, horizon=2, optimizer=pf.training.defaults.adam)
    saver, whole = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=3), make()
    trainer(max_epochs=3, callbacks=[saver], enable_checkpointing=True).fit(whole, loader())
    for path in tmp_path.glob("*.ckpt"):
        trainer(max_epochs=3).fit(resumed := make(), loader(), ckpt_path=path)
        assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0, msg=path.name)


@pytest.mark.parametrize("is_sized", [True, False])
def test_the_rate_fades_over_ragged_batches(is_sized):
    rows = [row[:n] for row, n in zip(observations(9, 3), [9, 2, 5], strict=True)]

    class Stream:
        def __iter__(self):
            return ({"z": row} for row in rows)

    fitter, module = trainer(max_epochs=4), FilterModule(walk().filter, window=4, horizon=2)
    fitter.fit(module, DataLoader(rows, shuffle=True) if is_sized else Stream())
    assert fitter.global_step == 24
    assert fitter.optimizers[0].param_groups[0]["lr"] < (1e-9 if is_sized else 0.005)


@pytest.mark.parametrize("bad", [0, 1, 3])
@pytest.mark.parametrize("window", [None, 10])
def test_a_bad_batch_takes_no_good_one_with_it(bad, window):
    """It counts as one with nothing observed."""

    def fitted(value):
        z, module = observations(), walk(optimizer=SGD, window=window)
        z[bad] = value
        trainer(max_epochs=1, accumulate_grad_batches=4).fit(module, DataLoader(z))
        return module

    with pytest.warns(RuntimeWarning, match="skipped batch .*infinite"):
        module = fitted(math.inf)
    assert_close(module.state_dict(), fitted(math.nan).state_dict())
    assert module.skipped_batches == 1 and next(module.parameters()) != 0


def test_a_bad_batch_of_the_validation_is_skipped_and_counted():
    z, fitter, module = observations(), trainer(max_epochs=2), walk()
    z[1, 3] = math.inf
    with pytest.warns(RuntimeWarning, match="skipped batch 1 of the validation"):
        fitter.fit(module, DataLoader(z[2:]), DataLoader(z))
    assert fitter.callback_metrics["val/loss"].item() == pytest.approx(exact_loss(z[[0, 2, 3]]))
    assert module.skipped_batches == fitter.callback_metrics["skipped_batches"] == 2
    with pytest.raises(pf.FilterError, match="infinite"):  # A final score leaves nothing out.
        fitter.test(module, DataLoader(z))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_horizon_leaves_the_models_dtype_alone(dtype):
    torch.set_default_dtype(torch.float32 if dtype == torch.float64 else torch.float64)
    module = walk(horizon=3).to(dtype)
    trainer(max_epochs=1).fit(module, SequenceData(observations(), **ALL))
    assert {value.dtype for value in module.state_dict().values()} == {dtype}


def test_a_fit_without_validation_is_silent():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (fitter := trainer(max_epochs=1)).fit(walk(), SequenceData(observations(), **ALL))
    assert not [str(w.message) for w in caught if "LeafSpec" not in str(w.message)]
    assert fitter.limit_val_batches == 1.0


def with_dropout(model):
    sensor = pf.GaussianObservation(lambda x: 0.98 * x + 0.02 * nn.functional.dropout(x), 0.3)
    return pf.PFGPF(pf.StateSpaceModel(model.prior, model.transition, sensor))


@pytest.mark.parametrize(
    "make", [pf.BootstrapFilter, partial(pf.PFPF, num_particles=64), with_dropout]
)
def test_a_rough_likelihood_is_not_blamed_on_the_data(make):
    z = gaussian_model(f=0.9, q=0.2, r=0.3).simulate(25, generator=seed())[1]
    with warnings.catch_warnings(action="ignore"):
        exact, fit = (
            maximum_likelihood(
                kind(gaussian_model(f=parameter(0.5), q=0.2, r=0.3)), z, None, None, seed()
            )
            for kind in (pf.EKF, make)
        )
    (found,), (wanted,) = fit.values.values(), exact.values.values()
    assert not fit.undetermined and fit.converged != ("too rough" in str(fit))
    if fit.converged:
        assert abs(found.estimate - wanted.estimate) < wanted.standard_error
        assert found.standard_error.item() == pytest.approx(wanted.standard_error.item(), rel=0.35)


@pytest.mark.parametrize("root", [lambda v: torch.linalg.cholesky(v.view(1, 1))[0, 0], "checked"])
def test_a_trial_point_outside_the_domain_is_stepped_back_from(root):
    def checked(value):
        if value <= 0:
            raise ValueError("a square must be positive")
        return value.sqrt()

    square, tried = parameter(1.0), []
    root = checked if root == "checked" else root
    model = gaussian_model(
        f=0.0, q=1.0, h=lambda x: tried.append(square.item()) or root(square) * x, r=0.01
    )
    model.square = square
    z = 0.2 * torch.randn(50, 1, generator=seed())
    assert maximum_likelihood(pf.EKF(model), z).converged and min(tried) <= 0
    assert square.item() == pytest.approx(z.square().mean().item() - 0.01, rel=0.01)


@pytest.mark.parametrize("way", ["array", "callable"])
def test_a_raw_covariance_is_fitted_as_a_learnable_one_is(way):
    make = partial(gaussian_model, [0.0, 0.0], f=0.5, h=as_callable(torch.eye(2)), r=0.1)
    z = make(q=[[1.0, 0.6], [0.6, 1.0]]).simulate(10, 20, generator=seed())[1]
    raw = nn.Parameter(torch.eye(2))
    model = make(q=raw if way == "array" else lambda x: raw)
    model.raw = raw
    fits = [maximum_likelihood(pf.EKF(m), z) for m in (model, make(q=pf.LearnableCovariance(raw)))]
    (found,), (wanted,) = (fit.values.values() for fit in fits)
    assert not fits[0].undetermined
    assert_close(tuple(found), tuple(wanted), rtol=0.03, atol=0)
