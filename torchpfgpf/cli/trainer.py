"""The fit itself: LightningCLI, over the same config sections as the other commands."""

import hashlib
import json
import logging
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only

from ..data import Recording, read
from ..data.ragged import alike
from ..files import atomic, check_outputs
from ..training import FilterModule, SequenceData, load_weights
from ..training.checkpoint import SECTION, read_checkpoint
from ..training.maximum import maximised
from ..training.segments import collate
from ..training.windows import in_dtype
from . import config
from .fit_sections import add_fit_sections


class _KeepConfig(Callback):
    """Puts into each checkpoint the sections that `filter` needs, and which data were fitted."""

    def __init__(self, sections: dict[str, Any], data: dict[str, str]) -> None:
        self.sections, self.data = sections, data

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.setdefault(SECTION, {}).update(config=self.sections, data=self.data)


class _FitCLI(LightningCLI):
    def __init__(self, recording: Recording | None, configs: list[Path], **options: Any) -> None:
        self.recording, self.configs = recording, configs
        super().__init__(**options)

    def add_default_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        config.add_run_arguments(parser)
        config.add_output_arguments(parser)

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        config.add_model_arguments(parser)
        add_fit_sections(parser)
        parser.set_defaults(
            {
                "trainer.num_sanity_val_steps": 0,
                "trainer.log_every_n_steps": 1,
                "trainer.enable_model_summary": False,
            }
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(args)

    def _set_seed(self) -> None:
        """The seed is set where the classes are built."""

    def instantiate_classes(self) -> None:
        settings, folder = self.config, Path(self.config.output)
        self.last = folder / "last.ckpt"
        outputs = [self.last, folder / "summary.txt"]
        check_outputs(outputs, [settings.data.file, *self.configs])
        if settings.resume:
            stored = read_checkpoint(self.last)
            if settings.method == "gradient" and not stored.get("optimizer_states"):
                raise ValueError(
                    f"{self.last} holds no optimiser to go on with; pass --method "
                    "maximum_likelihood, or another --output"
                )
        elif self.last.exists() and not _is_worker():
            raise FileExistsError(
                f"{self.last} exists; pass --resume to go on from it, or another --output"
            )
        device, dtype = config.placement(settings)
        parts = self.config_init = config.instantiate(self.parser, settings)
        filt = config.build_filter(parts.filter, parts.model).to(dtype)
        self.model = FilterModule(filt, seed=settings.seed, **vars(parts.training))
        self.datamodule = _data(parts, dtype, self.recording)
        dumped = json.loads(self.parser.dump(settings, format="json", skip_unset=False))
        data = _described(self.datamodule, dumped)
        if settings.resume:
            _check_same_data(stored.get(SECTION, {}).get("data"), data, self.last)
        trainer = parts.trainer
        trainer.callbacks = [
            *_listed(trainer.callbacks),
            _KeepConfig({name: dumped[name] for name in config.SHARED_SECTIONS}, data),
        ]
        trainer.callbacks.append(
            ModelCheckpoint(
                folder, "last", enable_version_counter=False, save_on_train_epoch_end=True
            )
        )
        if trainer.logger is None:
            trainer.logger = CSVLogger(folder, "log")
        if trainer.max_epochs is None and trainer.max_steps == -1 and trainer.max_time is None:
            trainer.max_epochs = 20
        if trainer.accelerator == "auto":
            trainer.accelerator = device.type
        if trainer.enable_progress_bar is None and not sys.stdout.isatty():
            trainer.enable_progress_bar = any(isinstance(c, ProgressBar) for c in trainer.callbacks)
        if device.index is not None:
            if trainer.devices not in ("auto", "1", 1, [device.index]):
                warnings.warn(f"--device {device} overrides `trainer.devices`", stacklevel=1)
            trainer.devices = [device.index]
        self.trainer = self.instantiate_trainer()


def _is_worker() -> bool:
    """Whether this is a later rank of a distributed fit, whose first may have written already."""
    return bool(getattr(rank_zero_only, "rank", 0))


def _listed(callbacks: Any) -> list[Callback]:
    return callbacks if isinstance(callbacks, list) else [callbacks] * (callbacks is not None)


def _data(parts: Any, dtype: torch.dtype, found: Recording | None) -> SequenceData:
    data, simulation = parts.data, parts.simulation
    usual = (0.8, 0.2, 0.0) if parts.method == "gradient" else (1.0, 0.0, 0.0)
    options = {
        "split": data.split,
        "fractions": data.fractions or usual,
        "segment": data.segment,
        "batch_size": data.batch_size,
        "seed": parts.seed,
    }
    if data.file is not None:
        found = found or read(data.file, config.named(parts.columns, parts.model), torch.float64)
        return SequenceData(*found._apart(), **options)
    if simulation.num_steps is None or parts.columns.inputs:
        raise ValueError(
            "there are no data to fit to; pass --data.file, or for a model without inputs set "
            "`simulation.num_steps`"
        )
    truth = (simulation.model or parts.model).to(dtype)
    return SequenceData.from_model(truth, simulation.num_steps, simulation.num_sequences, **options)


def _described(data: SequenceData, settings: dict[str, Any]) -> dict[str, str]:
    """Where the ``data`` are from, and digests of them and of their split."""
    file, digest = settings["data"]["file"], hashlib.sha256()
    if file is None:  # Another machine may round a simulation otherwise.
        truth = settings["simulation"]["model"] or settings["model"]
        digest.update(json.dumps([settings["simulation"], truth, settings["seed"]]).encode())
    for item in () if file is None else data.items:
        for name in sorted(item.keys() & {"z", "inputs", "states"}):
            digest.update(item[name].nan_to_num(torch.inf).contiguous().numpy().tobytes() + b"|")
    return {
        "source": "a simulation" if file is None else f"the table {Path(file).name}",
        "digest": digest.hexdigest(),
        "method": settings["method"],
        "split": hashlib.sha256(repr(data._spans).encode()).hexdigest(),
    }


def _check_same_data(before: dict[str, str] | None, now: dict[str, str], path: Path) -> None:
    if before is None:
        warnings.warn(
            f"{path} does not say what it was fitted to; this fit is to {now['source']}",
            stacklevel=1,
        )
    elif before["digest"] != now["digest"]:
        raise ValueError(
            f"{path} was fitted to {before['source']}, and {now['source']} now gives other data; "
            "pass the same --data.file, config and --seed again, or another --output"
        )
    elif before["method"] == now["method"] and before["split"] != now["split"]:
        raise ValueError(
            f"{path} was fitted to other parts of the data; pass the same --data.fractions, "
            "--data.split and --seed again, or another --output"
        )


def _maximise(cli: _FitCLI) -> None:
    """Fit the training part by `maximum_likelihood`, and score the validation part."""
    module, data, trainer, settings = cli.model, cli.datamodule, cli.trainer, cli.config
    defaults = cli.parser.get_defaults()
    given = [
        f"training.{k}" for k, v in vars(settings.training).items() if v != defaults.training[k]
    ]
    given += ["data.segment"] * (settings.data.segment is not None)
    if given:
        warnings.warn(
            f"--method maximum_likelihood has no use for {', '.join(given)}", stacklevel=1
        )
    if trainer.world_size > 1 or not data.parts[0]:
        raise ValueError("--method maximum_likelihood needs one device, and data to train on")
    if settings.resume:
        load_weights(module.filter, cli.last)
    device = trainer.strategy.root_device
    items, batches = data.parts[0], []
    for chosen in alike(np.array([len(item["z"]) for item in items])):
        batch = in_dtype(collate([items[index] for index in chosen]), module.filter.model)
        batch = {name: value.to(device) for name, value in batch.items()}
        batches.append((batch["z"], batch.get("inputs"), batch["lengths"]))
    filt, generator = module.filter.to(device), torch.Generator(device).manual_seed(settings.seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit (converged|did not)")  # The summary says so.
        fit = maximised(filt, batches, generator)
    used, rows = (sum(len(item["z"]) for item in part) for part in (items, data.items))
    print(summary := f"{fit}\nIt is of {used:,} of the {rows:,} steps.")
    with atomic(cli.last.with_name("summary.txt")) as temporary:
        temporary.write_text(f"{summary}\n", encoding="utf-8")
    trainer.strategy.connect(module)
    if data.parts[1]:
        trainer.validate(module, datamodule=data, verbose=False)


def train(
    command: str, summary: str, argv: list[str], recording: Recording | None, configs: list[Path]
) -> None:
    """Pass the ``recording`` if the data's file has been read already."""
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    # The sequences are in memory already, and the output folder is meant to be used again.
    warnings.filterwarnings(
        "ignore",
        ".*(does not have many workers|exists and is not empty|LeafSpec|across ranks is zero)",
    )
    cli = _FitCLI(
        recording,
        configs,
        args=argv,
        run=False,
        save_config_callback=None,
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
        parser_kwargs={
            "prog": f"torchpfgpf {command}",
            "description": summary,
            "exit_on_error": False,
        },
    )
    trainer, data = cli.trainer, cli.datamodule
    if cli.config.method == "maximum_likelihood":
        _maximise(cli)
    else:
        start = cli.last if cli.config.resume else None
        trainer.fit(cli.model, datamodule=data, ckpt_path=start, weights_only=True)
    trainer.save_checkpoint(cli.last, weights_only=False)
    logged: dict[str, Any] = dict(trainer.callback_metrics)
    if data.parts[2]:
        logged |= trainer.test(cli.model, datamodule=data, verbose=False)[0]
    if trainer.is_global_zero:
        for name, value in sorted(logged.items()):
            print(f"{name}: {float(value):.4g}")
        print(f"Saved {cli.last}")
