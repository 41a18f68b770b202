"""The yardstick for neural systems: plain multiple shooting, as in SUBNET (Beintema et al., 2021).

An encoder gives each stretch's first state from the steps before it. The loss is the simulation's.
"""

import time

import torch
from torch import Tensor, nn

PAST, HORIZON, SIZE, BATCH = 20, 48, 4, 64


class Part(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.linear = nn.Linear(inputs, outputs)
        self.network = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))

    def forward(self, x: Tensor) -> Tensor:
        return self.linear(x) + self.network(x)


class PlainShooting(nn.Module):
    """Fitted to one recording ``z`` [T] with the input ``u`` [T], for so many ``seconds``."""

    def __init__(self, z: Tensor, u: Tensor, seconds: float) -> None:
        super().__init__()
        rows = torch.stack([z, u], 1)
        self.mean, self.scale = rows.mean(0), rows.std(0)
        self.encoder, self.f, self.h = Part(2 * PAST, SIZE), Part(SIZE + 1, SIZE), Part(SIZE, 1)
        stretches = ((rows - self.mean) / self.scale).unfold(0, PAST + HORIZON, 1).mT
        optimizer, start = torch.optim.Adam(self.parameters()), time.perf_counter()
        self.updates = 0
        while (done := (time.perf_counter() - start) / seconds) < 1:
            batch = stretches[torch.randint(len(stretches), (BATCH,))]
            optimizer.zero_grad()
            (self(batch) - batch[:, PAST:, 0]).square().mean().backward()
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            optimizer.param_groups[0]["lr"] = 0.003 * min(1, 2 * (1 - done))
            optimizer.step()
            self.updates += 1

    def forward(self, rows: Tensor) -> Tensor:
        states = [self.encoder(rows[:, :PAST].flatten(1))]
        for u in rows[:, PAST:, 1:].unbind(1):
            states.append(self.f(torch.cat([states[-1], u], 1)))
        return self.h(torch.stack(states[1:], 1))[..., 0]

    @torch.no_grad()
    def simulate(self, z: Tensor, u: Tensor, known: int) -> Tensor:
        """The readings after the first ``known`` ones."""
        rows = (torch.stack([z, u], 1)[known - PAST :] - self.mean) / self.scale
        return self(rows.unsqueeze(0))[0] * self.scale[0] + self.mean[0]
