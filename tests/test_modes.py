"""The default keeps all of the posterior, except for relabellings of exchangeable blocks."""

import itertools
import warnings

import pytest
import torch
from support import assert_unbiased, gaussian_model, quadrature, seed
from torch import distributions as td

import torchpfgpf as pf
from torchpfgpf.updates.modes import _has_better_order

pytestmark = pytest.mark.filterwarnings("ignore:.*poor summary")


def test_a_ring_has_its_own_moments():
    model = gaussian_model([0, 0], 35**2, q=1e-4, h=lambda x: x.norm(dim=-1), r=0.01)
    result = pf.PFGPF(model)(torch.full((32, 1, 1), 30.0), generator=seed())
    assert_unbiased(result.mean, 0.0)
    # A variance about an estimated mean is short by the share 1 / ess.
    assert_unbiased(result.std**2 / 450, 1.0, 2 / result.ess.mean())


def test_a_wide_prior_and_sharp_ranges_find_the_point():
    anchors = torch.tensor([[30.0, 0], [0, 30], [-30, 0], [0, -30]]).repeat(5, 1)
    point = torch.tensor([10.0, 5])
    model = gaussian_model([0, 0], 35**2, q=1e-4, h=lambda x, u: (x - u).norm(dim=-1), r=0.01)
    z = (point - anchors).norm(dim=-1) + 0.1 * torch.randn(40, 20, generator=seed())
    result = pf.PFGPF(model)(z[..., None], anchors, generator=seed(1))
    assert (result.mean[:, -1] - point).norm(dim=-1).max() < 0.5


def pair_model(h, mean, r=0.003, **options):
    parts = pf.Gaussian(mean, 2.0), pf.GaussianTransition(1, 0), pf.GaussianObservation(h, r)
    return pf.StateSpaceModel(*parts, **options)


def sum_and_product(x):
    return torch.stack([x.sum(-1), x.prod(-1)], -1)


def squares(x):
    return sum_and_product(x**2)


@pytest.mark.parametrize(
    ("h", "mean", "z", "blocks", "kept"),
    [
        (sum_and_product, [-0.2, 0.2], [0.0, -1], None, lambda a, b: a == a),
        (sum_and_product, [-0.5, 0.5], [0.0, -1], 2, lambda a, b: a < b),
        # (-2, 1) is no relabelling of (1, 2), and stays.
        (squares, [0.2, 1.6], [5.0, 4], 2, lambda a, b: a < b),
        # One mode, which lies across both orders.
        (
            lambda x: x.sum(-1, keepdim=True) + 0 * x[..., :1],
            [0.0, 0],
            [1.0],
            2,
            lambda a, b: a == a,
        ),
    ],
    ids=["undeclared", "declared", "other modes", "one mode"],
)
def test_only_relabellings_are_left_out(h, mean, z, blocks, kept):
    grid, z = torch.cartesian_prod(*[torch.linspace(-7, 7, 1401)] * 2), torch.tensor(z)
    log_joint = td.Normal(torch.tensor(mean), 2**0.5).log_prob(grid).sum(-1)
    log_joint += td.Normal(h(grid), 0.03**0.5).log_prob(z).sum(-1)
    _, centre, cov = quadrature(grid, log_joint.masked_fill(~kept(*grid.T), -torch.inf))
    filt = pf.PFGPF(pair_model(h, mean, 0.03, exchangeable=blocks), 4096, flow=pf.LEDH())
    result = filt(z.expand(16, 1, -1), generator=seed())
    assert_unbiased(result.log_likelihood, quadrature(grid, log_joint)[0], 2e-3)
    assert_unbiased(result.mean, centre, 2e-3)
    assert_unbiased(result.cov, cov, 2e-3)


def test_the_search_for_a_better_order_is_that_of_all_orders():
    reference = torch.randn(1, 4, 2, generator=seed())
    points = reference[:, None] + 1.5 * torch.randn(1, 2000, 4, 2, generator=seed(1))
    orders = torch.tensor(list(itertools.permutations(range(4))))
    expected = (points[0][:, orders] - reference).square().sum((-1, -2)).argmin(-1) > 0
    assert 0.2 < expected.double().mean() < 0.9
    assert torch.equal(_has_better_order(points, reference)[0], expected)


def test_a_wrong_claim_is_named():
    with pytest.raises(ValueError, match="3 does not divide the state's 2"):
        pair_model(squares, [0, 0], exchangeable=3)
    with pytest.warns(pf.FilterWarning, match="changes when its blocks change places"):
        pf.PFGPF(pair_model(torch.sin, [0, 0], exchangeable=2))([[0.1, 0.2]])
    model = pf.models.Acoustic().float()
    with warnings.catch_warnings(action="error"):
        pf.PFGPF(model)(torch.full((1, 25), torch.nan))
    assert model.exchangeable == 4


@torch.no_grad()
def test_a_thin_ring_among_many_states_gets_a_second_mixture():
    """Two of eight states lie on a ring, and the rest are read directly."""

    def h(x):
        return torch.cat([x[..., :2].norm(dim=-1, keepdim=True), x[..., 2:]], -1)

    model = gaussian_model([0.7] + [0] * 7, h=h, r=[1e-4] + [1.0] * 6)
    turns = torch.linspace(-torch.pi, torch.pi, 1001)[1:]
    circle = torch.stack([turns.cos(), turns.sin()], -1)
    expected = (0.7 * circle[:, 0]).softmax(0) @ circle
    z = torch.eye(7)[0].expand(32, 1, -1)
    default, first = (pf.PFGPF(model, flow=f)(z, generator=seed()) for f in (None, pf.LEDH()))
    assert default.ess.mean() > 3 * first.ess.mean()
    assert_unbiased(default.mean[:, 0, :2], expected, 4 / default.ess.mean())
