"""A network learns chaotic dynamics from noisy observations alone."""

import argparse
from functools import partial

import torch
from lightning.pytorch import Trainer

import torchpfgpf as pf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--updates", type=int, default=1500)
updates = parser.parse_args().updates
torch.manual_seed(0)

truth = pf.models.Lorenz96(10)
network = pf.NeuralFunction(10, base=1.0, input_scale=5.0, output_scale=1.0)
model = pf.models.Lorenz96(10, dynamics=network, process_std=1.0, learn_noise=True)
module = pf.training.FilterModule(
    pf.PFGPF(model, num_particles=20, bounded_cost=True),
    window=5,
    max_grad_norm=5.0,
    lr_scheduler=partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max=updates),
    scheduler_interval="step",
)
data = pf.training.SequenceData.from_model(truth, 100, 1024, fractions=(1, 0, 0), batch_size=64)
Trainer(accelerator="cpu", max_steps=updates, logger=False, enable_checkpointing=False).fit(
    module, data
)

x, z = truth.simulate(100, 8)
with torch.no_grad():
    for name, known in (("true", truth), ("learned", model)):
        result = pf.PFGPF(known)(z)
        print(f"RMSE with the {name} dynamics: {pf.metrics.mse(result.mean, x).mean().sqrt():.3f}")
pf.plots.states(result, x, coordinates=range(3)).savefig("neural_lorenz96.png")
