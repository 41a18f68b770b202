"""A neural model of a real pump and two tanks, fitted to one recording and simulated on another.

Pass dataBenchmark.csv, by Schoukens, Mattsson, Wigren and Noël: doi 10.4121/12960104, CC BY-SA 4.0.
"""

import argparse

import matplotlib.pyplot as plt
import pandas as pd
import torch

import torchpfgpf as pf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
parser.add_argument(
    "--seconds", type=float, default=180, help="the longest that the search goes on"
)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
torch.manual_seed(args.seed)

table = pd.read_csv(args.path)
u, z, test_u, test_z = (torch.tensor(table[n]).float() for n in ("uEst", "yEst", "uVal", "yVal"))
model = pf.models.NeuralSystem.identify(z, u, max_seconds=args.seconds)

# Fifty readings find the state. From there on, the model sees only the pump's voltage.
pfgpf, later = pf.PFGPF(model), range(50, len(test_z))
with torch.no_grad():
    start = pfgpf(test_z[:50], test_u[:50]).state
    simulated = pfgpf.forecast(start, len(later), test_u[50:]).observations
mean, (low, high) = simulated.mean[:, 0], simulated.interval(0.95)
error = (mean - test_z[50:]).square().mean().sqrt()
covered = pf.metrics.coverage(simulated.mean, simulated.std, test_z[50:, None]).mean()
print(f"RMSE {error:.3f} V; {covered:.0%} of the readings are within the 95% interval")

plt.figure(figsize=(9, 3.5), layout="constrained")
plt.plot(test_z, "k", label="measured")
plt.plot(later, mean, label="simulated")
plt.fill_between(later, low[:, 0], high[:, 0], alpha=0.25, label="95% interval")
plt.xlabel("step (4 s)")
plt.ylabel("level of the lower tank (V)")
plt.legend()
plt.savefig("cascaded_tanks.png")
