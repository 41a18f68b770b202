"""Two CPU ranks on loopback, with ragged sequences of which one is bad."""

import os
import sys

import torch
from lightning.pytorch import Trainer
from support import as_callable, gaussian_model, seed

import torchpfgpf as pf
from torchpfgpf.training import FilterModule, SequenceData

if __name__ == "__main__":
    os.environ["MASTER_ADDR"] = "127.0.0.1"
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.manual_seed(0)
    z = gaussian_model(q=0.1).simulate(9, 4, generator=seed())[1]
    z[2, 0] = torch.inf
    model = gaussian_model(q=pf.LearnableCovariance(2.0), h=as_callable(1.0))
    module = FilterModule(pf.PFGPF(model, 32, proposal=pf.SplineProposal(1, 1)), window=3)
    draws = []
    module.filter.register_forward_pre_hook(
        lambda _, args: draws.append(torch.rand(3, generator=args[3].clone_state()))
    )
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        max_epochs=2,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(module, SequenceData(z, lengths=[9, 2, 6, 4], fractions=(1, 0, 0), batch_size=1))
    found = {"draws": draws[-1], "weights": module.state_dict(), "skipped": module.skipped_batches}

    # One recording with a gap, in segments whose beliefs pass between the ranks.
    z = gaussian_model(q=0.1).simulate(44, generator=seed())[1]
    z[10:15] = torch.nan
    module = FilterModule(pf.EKF(gaussian_model(q=pf.LearnableCovariance(2.0))), horizon=2, lr=0.3)
    data = SequenceData(z, fractions=(1, 0, 0), segment=4, batch_size=3)
    options = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False}
    Trainer(devices=2, strategy="ddp", max_epochs=3, **options).fit(module, data)
    found["segments"] = next(module.parameters()), tuple(module._starts.beliefs)
    torch.save(found, f"{sys.argv[1]}/{trainer.global_rank}.pt")
