"""A learned proposal restores the effective sample size where an explicit flow cannot steer."""

import argparse

import torch
from tqdm import trange

import torchpfgpf as pf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--updates", type=int, default=2000)
updates = parser.parse_args().updates
torch.manual_seed(0)

model = pf.models.StochasticVolatility(2, 16, decay=0.5, variance=4.0)
proposal = pf.SplineProposal(state_size=2, observation_size=32)
pfgpf = pf.PFGPF(model, 128, flow=pf.EDH(1), proposal=proposal)
optimizer = torch.optim.Adam(proposal.parameters(), lr=0.003)
for _ in trange(updates):
    _, z = model.simulate(2, 32)
    optimizer.zero_grad()
    pfgpf(z).log_likelihood.mean().neg().backward()
    torch.nn.utils.clip_grad_norm_(proposal.parameters(), 1.0)
    optimizer.step()

_, z = model.simulate(60)
with torch.no_grad():
    plain, learned = (pf.PFGPF(model, flow=pf.EDH(1), proposal=p)(z) for p in (None, proposal))
print(f"Mean effective sample size: {plain.ess.mean():.0f} without, {learned.ess.mean():.0f} with")
figure = pf.plots.ess(learned)
pf.plots.ess(plain, ax=figure.axes[0])
figure.axes[0].legend(["flow and learned proposal", "flow alone"])
figure.savefig("learned_proposal.png")
