"""Seeded random models, and what must hold for all of them."""

import pytest
import torch
from support import FILTERS, SMOOTHERS, assert_unbiased, every_filter, gaussian_model, seed
from torch.testing import assert_close

pytestmark = every_filter


def random_model(number, scale=None, order=None, full_rank=True):
    """A nonlinear model of y = (scale * x)[order], observed in units of ``scale[0]``."""
    generator = seed(number)
    size = 3 + number % 3
    f, root, h = torch.randn(3, size, size, generator=generator) / size**0.5
    root = root + torch.eye(size) if full_rank else root[:, :1]
    scale = torch.ones(size) if scale is None else scale[:size]
    to = torch.diag(scale)[list(range(size)) if order is None else order]
    back = torch.linalg.inv(to)

    def on_x(fn):
        return lambda y: fn(y @ back.T.to(y))

    return gaussian_model(
        to @ torch.ones(size),
        to @ root @ root.T @ to.T * 0.2,
        on_x(lambda x: (0.5 * x + 0.4 * (x @ f.to(x)).tanh()) @ to.T.to(x)),
        to @ root @ root.T @ to.T * 0.1,
        on_x(lambda x: (x[..., :2] + 0.3 * (x @ h.to(x))[..., :2].sin()) * scale[0].item()),
        0.3 * scale[0].item() ** 2,
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("number", range(3))
@torch.no_grad()
def test_covariances_stay_valid(name, dtype, number):
    scale = 10 ** (4 * torch.randn(5, generator=seed(number))).clamp(-5, 5)
    model = random_model(number, scale, full_rank=name.startswith("pfpf"))
    z = model.simulate(6, 3, generator=seed())[1].to(dtype)
    z[0, 1], z[1, 2, 0], z[2, 3] = torch.nan, torch.nan, 30 * z[2, 3]
    filt = FILTERS[name](model, 48)
    for run in [filt, filt.smooth] if name in SMOOTHERS else [filt]:
        result = run(z, generator=seed(1))
        assert torch.equal(result.cov, result.cov.mT)
        std = result.std.double().clamp(min=1e-15)  # Below that, float32 variances underflow.
        least = torch.linalg.eigvalsh(result.cov / std[..., None] / std[..., None, :]).min()
        assert least > -200 * torch.finfo(dtype).eps


@pytest.mark.parametrize("number", range(2))
def test_a_change_of_units_changes_nothing_else(name, number):
    scale = torch.tensor([1e-6, 1e5, 1.0, 1e-3, 1e3])
    model = random_model(number)
    z = model.simulate(4, generator=seed())[1]
    plain = FILTERS[name](model, 64)(z, generator=seed(1))
    scaled = FILTERS[name](random_model(number, scale), 64)(z * scale[0], generator=seed(1))
    scale = scale[: model.state_size]
    assert_close(scaled.mean / scale, plain.mean)
    assert_close(scaled.cov / scale / scale[:, None], plain.cov)
    assert_close(scaled.log_likelihood + z.numel() * scale[0].log(), plain.log_likelihood)


def test_the_order_of_coordinates_changes_nothing_else(name):
    order = [2, 0, 3, 1]
    z = random_model(1).simulate(3, generator=seed())[1].expand(16, -1, -1)
    plain = FILTERS[name](random_model(1), 400)(z, generator=seed(1))
    moved = FILTERS[name](random_model(1, order=order), 400)(z, generator=seed(2))
    # Sigma points follow the Cholesky factor, so the UKF keeps the order in its fourth moments.
    slack = 0.1 if name == "ukf" else 1e-9
    assert_unbiased(moved.mean - plain.mean[..., order], 0, slack)
    assert_unbiased(moved.log_likelihood - plain.log_likelihood, 0, slack)
