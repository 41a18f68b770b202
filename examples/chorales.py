"""A deep Markov model of Bach's chorales, trained through the PFGPF likelihood.

The file is jsb-chorales-quarter.json, from the GitHub repository czhuang/JSB-Chorales-dataset. It
has the split of Boulanger-Lewandowski, Bengio and Vincent (2012).
"""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch import distributions as td
from tqdm import trange

import torchpfgpf as pf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path)
parser.add_argument("--updates", type=int, default=600)
parser.add_argument("--encoder", action="store_true", help="learn a proposal in the flow's place")
args = parser.parse_args()
torch.manual_seed(0)
STATES, KEYS, STEPS = 16, range(21, 109), 16

rolls = {
    part: [torch.tensor([[float(key in notes) for key in KEYS] for notes in v]) for v in pieces]
    for part, pieces in json.loads(args.file.read_text()).items()
}


def mlp(outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(STATES, 64), nn.SiLU(), nn.Linear(64, outputs))


class Harmony(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.drift, self.spread = mlp(STATES), mlp(STATES)

    def forward(self, x: Tensor) -> td.Normal:
        return td.Normal(0.5 * x + self.drift(x), nn.functional.softplus(self.spread(x)) + 0.01)


class Notes(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.decoder = mlp(len(KEYS))

    def forward(self, x: Tensor) -> td.Bernoulli:
        return td.Bernoulli(logits=self.decoder(x))


def crop(piece: Tensor) -> Tensor:
    first = int(torch.randint(len(piece) - STEPS + 1, ()))
    return piece[first : first + STEPS]


model = pf.StateSpaceModel(
    pf.Gaussian([0.0] * STATES, 1.0), pf.Transition(Harmony()), pf.Observation(Notes())
)
proposal = pf.EncoderProposal(STATES, len(KEYS)) if args.encoder else None
pfgpf, train = pf.PFGPF(model, 32, bounded_cost=True, proposal=proposal), rolls["train"]
optimizer = torch.optim.Adam(pfgpf.parameters())
for update in trange(args.updates):
    z = torch.stack([crop(train[index]) for index in torch.randint(len(train), (16,))])
    optimizer.zero_grad()
    (-pfgpf(z).log_likelihood.mean() / STEPS).backward()
    nn.utils.clip_grad_norm_(pfgpf.parameters(), 2.0)
    optimizer.param_groups[0]["lr"] = 0.015 * min(1, 2 * (1 - update / args.updates))
    optimizer.step()

judge, test = pf.PFGPF(model, 512, bounded_cost=True), rolls["test"]
with torch.no_grad():
    lengths = [len(piece) for piece in test]
    result = judge(nn.utils.rnn.pad_sequence(test, True), lengths=lengths, keep_cov=False)
    print(f"Test chorales: {-result.log_likelihood.sum() / sum(lengths):.2f} nats a step")
    pictures = {
        "a test chorale": test[0],
        "each note's chance, a step ahead": judge.innovations(test[0]).observations.mean,
        "a chorale of the model's own": model.simulate(lengths[0])[1],
    }
figure, axes = plt.subplots(3, sharex=True, figsize=(7, 6), layout="constrained")
for ax, (title, roll) in zip(axes, pictures.items(), strict=True):
    ax.pcolormesh(range(len(roll)), KEYS, roll.T, cmap="Greys", vmin=0, vmax=1)
    ax.set(title=title, ylabel="MIDI note", ylim=(42, 97))
axes[-1].set(xlabel="quarter note")
figure.savefig("chorales.png")
