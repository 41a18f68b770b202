"""The yardstick for spike counts: a sequential VAE in plain PyTorch."""

import torch
from deep_models import Spiking
from torch import Tensor, nn
from torch import distributions as td


class SequentialVae(nn.Module):
    """The structured inference network of Krishnan, Shalit and Sontag (2017). A bidirectional GRU
    reads the counts, and each state is drawn given that and the state before it."""

    def __init__(self, net: Spiking, hidden: int = 64) -> None:
        super().__init__()
        self.net = net
        self.reader = nn.GRU(net.readings, hidden, batch_first=True, bidirectional=True)
        self.last, self.head = nn.Linear(net.size, hidden), nn.Linear(hidden, 2 * net.size)

    def forward(self, z: Tensor) -> Tensor:
        """The evidence lower bound [B] of ``z`` [B, T, M]."""
        path, guesses = [torch.randn(len(z), self.net.size, device=z.device)], []
        for code in sum(self.reader(z.log1p())[0].chunk(2, -1)).unbind(1):
            mean, log_std = self.head((self.last(path[-1]).tanh() + code) / 3).chunk(2, -1)
            path.append(mean + log_std.exp() * torch.randn_like(mean))
            guesses.append(torch.cat([mean, log_std], -1))
        x, (mean, log_std) = torch.stack(path, 1), torch.stack(guesses, 1).chunk(2, -1)
        move = td.Normal(self.net.f(x[:, :-1]), self.net.noise().sqrt())
        gap = td.kl_divergence(td.Normal(mean, log_std.exp()), move)
        return self.net.emit(x[:, 1:]).log_prob(z).sum((1, 2)) - gap.sum((1, 2))
