"""Replaying a compiled step as a CUDA graph, and branching within the caller's own capture."""

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .compiler import compiled
from .device_sync import is_capturing
from .internals import tree_map_only


def replays_graphs(like: Tensor) -> bool:
    """That stays a choice until it has run on a GPU."""
    return like.is_cuda and os.environ.get("TORCHPFGPF_CUDA_GRAPHS") == "1"


def replayed(fn: Callable[..., Any], *args: Any) -> Any:
    """``fn(*args)`` by torch's trees of graphs, whose next replay overwrites what they gave."""
    return tree_map_only(Tensor, Tensor.clone, compiled(fn, False, True)(*args))


def can_branch(like: Tensor) -> bool:
    """Whether a graph is being captured, by a torch that knows conditional nodes."""
    return is_capturing(like) and hasattr(torch.cuda.CUDAGraph, "begin_capture_to_if_node")


def only_if(flag: Tensor, body: Callable[[], object]) -> None:
    """Capture a ``body`` that each replay runs only if the ``flag`` is true then."""
    graph = torch.cuda.CUDAGraph.get_currently_capturing_graph()
    graph.begin_capture_to_if_node(flag)
    try:
        body()
    finally:
        graph.end_capture_to_conditional_node()
