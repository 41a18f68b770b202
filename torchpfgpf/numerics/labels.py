"""Putting the exchangeable blocks of a state in the order of another's."""

import torch
from torch import Tensor


def order_like(reference: Tensor, states: Tensor, std: Tensor, blocks: int) -> Tensor:
    """An index [..., D] that reorders the ``blocks`` of ``states``, the nearest pair first.

    Distances are in the units of ``std``, which the blocks share. All three are [..., D].
    """
    reference, states, std = (
        v.detach().unflatten(-1, (blocks, -1)) for v in (reference, states, std)
    )
    unit = std.mean(-2, keepdim=True).unsqueeze(-2)
    apart = (reference.unsqueeze(-2) - states.unsqueeze(-3)) / unit
    costs = apart.nan_to_num(0.0, 0.0, 0.0).square().sum(-1).nan_to_num()
    each = torch.arange(blocks, device=costs.device)
    order = each.expand(costs.shape[:-1])
    for _ in range(blocks):
        best = costs.flatten(-2).argmin(-1, keepdim=True)
        is_row, is_column = each == best // blocks, each == best % blocks
        order = torch.where(is_row, best % blocks, order)
        costs = costs.masked_fill(is_row.unsqueeze(-1) | is_column.unsqueeze(-2), torch.inf)
    within = torch.arange(states.shape[-1], device=costs.device)
    return (order.unsqueeze(-1) * len(within) + within).flatten(-2)
