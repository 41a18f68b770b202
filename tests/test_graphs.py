"""Stand-ins, on the CPU, for what a CUDA graph requires of a step, and does to its results."""

import operators
import pytest
import torch
from common import Calls
from small_models import CASES
from stand_in import Reads, as_accelerator, as_captured
from support import seed
from test_devices import Watch, mild
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

import torchpfgpf as pf

every_kind = pytest.mark.parametrize("kind", ["narrow", "wide", "counts"])


@pytest.fixture
def replays(monkeypatch):
    """Has each replay spoil what the last one gave. Lists each one's operators, with the shapes
    that they made, and its reads."""
    found, given = [], []

    def replay(fn, *args):
        for value in given:
            value.data.fill_(torch.nan if value.is_floating_point() else 0)
        with Reads() as reads, Watch() as watch:
            result = fn(*args)
        made = [(op, [(v.shape, v.dtype) for v in made]) for op, _, made in watch.calls]
        found.append((made, reads.found))
        # A graph's outputs have memory of their own.
        result = tree_map_only(torch.Tensor, torch.Tensor.clone, result)
        given[:] = [v for v in tree_leaves(result) if torch.is_tensor(v)]
        return result

    def compiled(fn, looped, replays=False):
        return (lambda *args: replay(fn, *args)) if replays else fn

    for module in ("backend.cuda_graphs", "loop.fusion"):
        monkeypatch.setattr(f"torchpfgpf.{module}.compiled", compiled)
    monkeypatch.setattr("torchpfgpf.loop.speculation.replays_graphs", lambda like: True)
    with as_accelerator():
        yield found


def eventful(kind):
    """With an outlier, a gap in one sequence, and a gap in all."""
    filt, z, u = mild(kind)
    z[0, 7], z[1, 12, 0], z[:, 17] = 30.0, torch.nan, torch.nan
    return filt, z, u


def run(filt, z, u, is_online):
    generator, state = seed(), filt.initial_state(len(z))
    if is_online:
        means = [
            (state := filt.step(state, *row, generator)).mean
            for row in zip(z.unbind(1), u.unbind(1), strict=True)
        ]
        return torch.stack(means, 1), state.log_likelihood
    result = filt(z, u, generator=generator)
    return result.mean, result.log_likelihood


@every_kind
@pytest.mark.parametrize("is_online", [False, True])
def test_replays_give_the_eager_results_and_gradients(kind, is_online, replays):
    filt, z, u = eventful(kind)

    def outcome(filt):
        mean, total = run(filt, z, u, is_online)
        return mean, total, torch.autograd.grad(total.sum() + mean.sum(), [*filt.parameters()])

    assert_close(outcome(pf.PFGPF(filt.model, fused=True)), outcome(filt))
    assert len(replays) > 20


@every_kind
@pytest.mark.parametrize("is_online", [False, True])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_the_region_reads_nothing_and_allocates_alike(kind, is_online, has_gradient, replays):
    """Whatever the data hold. A model that is not small has a second form, for after a surprise."""
    filt, z, u = eventful(kind)
    with torch.set_grad_enabled(has_gradient):
        for _ in range(2):  # The first pass makes the tables.
            replays.clear()
            run(pf.PFGPF(filt.model, fused=True), z, u, is_online)
    assert len(replays) > 20 and not any(reads for _, reads in replays)
    assert len({repr(calls) for calls, _ in replays}) <= 1 + (kind == "wide")


@every_kind
@pytest.mark.parametrize("has_outlier", [False, True])
@torch.no_grad()
def test_a_capture_branches_just_where_a_step_is_not_ordinary(kind, has_outlier):
    """At a count of steps that would be audited, and with a missing reading."""
    filt, z, u = mild(kind)
    z[0, 7] += 30 * has_outlier
    z[1, 7, 0] = torch.nan
    with as_accelerator():
        state = filt(z[:, :7], u[:, :7], generator=seed()).state
        expected = filt.step(state, z[:, 7], u[:, 7], seed())
    with as_captured(has_outlier) as flags, Reads() as reads:
        found = filt.step(state, z[:, 7], u[:, 7], seed())
    assert flags == [has_outlier] and not reads.found
    assert_close(*((v.mean, v.cov, v.log_likelihood, v.num_steps) for v in (found, expected)))


@torch.no_grad()
def test_a_captured_step_can_feed_its_own_state():
    """As the manual does it. The stand-in captures anew, where a graph would replay."""
    filt, z, u = mild("narrow")
    expected = filt.step(filt.initial_state(2), z[:, 0], u[:, 0])
    state, first, second = tree_map(torch.Tensor.clone, expected), seed(), seed()
    for row in zip(z[:, 1:5].unbind(1), u[:, 1:5].unbind(1), strict=True):
        expected = filt.step(expected, *row, first)
        with as_captured(takes_branches=False):
            tree_map(torch.Tensor.copy_, state, filt.step(state, *row, second))
    assert_close(tree_leaves(state), tree_leaves(expected))


@torch.no_grad()
def test_a_capture_costs_an_ordinary_step_little():
    filt, z, u = mild("narrow")
    with as_accelerator():
        state = filt(z[:, :7], u[:, :7]).state
        with Calls() as eager:
            filt.step(state, z[:, 7], u[:, 7])
    with as_captured(takes_branches=False), Calls() as captured:
        filt.step(state, z[:, 7], u[:, 7])
    assert captured.kernels < 1.5 * eager.kernels


@pytest.mark.parametrize(
    ("make", "way", "most"),
    [(pf.PFGPF, "in_a_call", 120), (pf.PFGPF, "online", 150), (pf.EKF, "in_a_call", 80)],
)
def test_an_ordinary_step_has_few_operators_and_one_read(make, way, most):
    filt = make(CASES["pendulum"].model())
    z = filt.model.simulate(60, 8, generator=seed())[1]
    with as_accelerator():
        count, reads, others = operators.counts(filt, z, getattr(operators, way))
    assert count <= most and reads == 1 and others <= 2
