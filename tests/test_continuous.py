"""Dynamics in continuous time, and the parts of a model that are made of parameters."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm
from support import FILTERS, assert_unbiased, every_filter, gaussian_model, kalman, seed
from torch import nn
from torch.testing import assert_close

import torchpfgpf as pf

SPRING, KICKS = torch.tensor([[0.0, 1.0], [-4.0, -0.6]]).double(), [0.0, 0.5]
DT = [0.3, 0.0, 1.7, 0.05]


def model_of(transition, mean=(1.0, 0.0), cov=0.2):
    return pf.StateSpaceModel(
        pf.Gaussian(mean, cov),
        transition,
        pf.GaussianObservation([[1.0] + [0.0] * (len(mean) - 1)], 0.1),
    )


def discretised(dt, kicks):
    """By quadrature."""
    a = SPRING.numpy()
    q = quad_vec(lambda s: expm(a * s) @ np.diag(kicks) @ expm(a * s).T, 0, dt)[0]
    return expm(a * dt), q


def spring_filter(z, intervals, kicks=KICKS):
    mean, cov, total = [1.0, 0.0], 0.2 * np.eye(2), 0.0
    for row, dt in zip(z, intervals, strict=True):
        f, q = discretised(dt, kicks)
        ((mean,), (cov,)), _, term = kalman([[row]], mean, cov, f, q, [[1, 0]], [[0.1]])
        total += term
    return mean, cov, torch.tensor(total)


@pytest.mark.parametrize("name", ["ekf", "ukf", "pfgpf"])
@pytest.mark.parametrize("way", ["matrix", "callable"])
@pytest.mark.parametrize("dt", [None, 0.4])
def test_a_spring_is_filtered_as_its_exact_discretisation(name, way, dt):
    options = {"max_step": 0.05} if way == "callable" else {}
    rate = SPRING if way == "matrix" else lambda x: x @ SPRING.T
    filt = FILTERS[name](model_of(pf.ContinuousTransition(rate, KICKS, dt=dt, **options)), 64)
    z, intervals = [0.7, 0.9, -0.4, -0.2], torch.tensor([DT, DT[::-1]])
    found = filt(torch.tensor([z, z])[..., None], None if dt else intervals[..., None])
    for row in range(2):
        assert_close(
            (found.mean[row, -1], found.cov[row, -1], found.log_likelihood[row]),
            spring_filter(z, [dt] * 4 if dt else intervals[row].tolist()),
            atol=1e-9 if way == "matrix" else 2e-5,
            rtol=0,
        )


@every_filter
def test_every_filter_takes_it(name):
    transition = pf.ContinuousTransition(lambda x: x @ SPRING.T, 1.0, max_step=0.1)
    z = torch.tensor([0.7, 0.1]).expand(16, -1)[..., None]
    found = FILTERS[name](model_of(transition), 256)(z, [0.3, 0.4], generator=seed())
    assert_unbiased(found.mean[:, -1], spring_filter([0.7, 0.1], [0.3, 0.4], [1, 1])[0], 0.02)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_stiff_matrix_over_a_long_gap_ends_stationary(dtype):
    transition = pf.ContinuousTransition([[-500.0, 0.0], [0.0, -0.5]], [3.0, 1e6])
    found = pf.EKF(model_of(transition))(torch.tensor([torch.nan], dtype=dtype), [1000.0])
    assert_close(found.std[0].square(), torch.tensor([0.003, 1e6], dtype=dtype), rtol=1e-3, atol=0)


def test_a_nonlinear_rate_with_a_control_follows_an_ode_solver():
    def rate(x, u):
        return torch.stack([x[..., 1], u[..., 1] - x[..., 0].sin()], -1)

    model = model_of(pf.ContinuousTransition(rate, 0.0, max_step=0.05), cov=0.0)
    x = model.simulate(2, inputs=[[0.8, 0.5], [1.3, -1.0]])[0]
    state = [1.0, 0.0]
    for found, (dt, push) in zip(x, [[0.8, 0.5], [1.3, -1.0]], strict=True):
        field = lambda _, s, push=push: [s[1], push - np.sin(s[0])]  # noqa: E731
        state = solve_ivp(field, (0, dt), state, rtol=1e-11, atol=1e-11).y[:, -1]
        assert_close(found, torch.tensor(state), atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["ekf", "ukf", "pfgpf"])
@pytest.mark.parametrize(("dt", "dtype"), [(0.35, torch.float32), (2.0, torch.float64)])
def test_a_noiseless_oscillator_keeps_its_phase(name, dt, dtype):
    """From a mean at rest, where a step of any length has no error."""
    a = torch.tensor([[0.0, 1.0], [-4.0, 0.0]], dtype=dtype)

    def model(rate):
        parts = pf.Gaussian([0.0, 0.0], 1.0), pf.ContinuousTransition(rate, 0, dt=dt)
        return pf.StateSpaceModel(*parts, pf.GaussianObservation([[1.0, 0.0]], 0.01))

    z = model(a).simulate(100 if dt < 1 else 20, generator=seed())[1].to(dtype)
    exact, found = pf.EKF(model(a))(z), FILTERS[name](model(lambda x: x @ a.T), 64)(z)
    assert ((found.mean - exact.mean) / exact.std).abs().max() < 0.02
    assert_close(found.std, exact.std, rtol=0.003, atol=0)


@pytest.mark.parametrize("dt", [0.01, 3.0])
def test_noise_at_rest_spreads_as_by_the_matrix(dt):
    a = torch.tensor([[-20.0, 5.0], [0.0, -0.3]])
    exact, found = (
        pf.EKF(model_of(pf.ContinuousTransition(rate, 1.0, dt=dt), [0.0, 0.0], 0.0))([torch.nan])
        for rate in (a, lambda x: x @ a.T)
    )
    assert_close(found.cov, exact.cov, rtol=0.02, atol=1e-5)


@pytest.mark.parametrize(
    ("rate", "start", "end"),
    [
        # A phase drives the other coordinate, in units a million times as small.
        (lambda a, b: (a * 0 + 30, 1e-6 * a.cos()), [0.0, 0.0], [60.0, 1e-6 * np.sin(60) / 30]),
        # Far from the origin.
        (lambda a, b: (b, -25 * (a - 5e6)), [5e6, 5.0], [5e6 + np.sin(10), 5 * np.cos(10)]),
        # Stiff.
        (lambda a, b: (500 * (b - a), -b), [0.0, 1.0], [np.exp(-2) * 500 / 499, np.exp(-2)]),
    ],
)
def test_steps_find_their_own_length(rate, start, end):
    transition = pf.ContinuousTransition(lambda x: torch.stack(rate(*x.unbind(-1)), -1), 0.0)
    found = model_of(transition, start, 0.0).simulate(1, inputs=[2.0])[0][0]
    start = torch.tensor(start)
    assert_close(found - start, torch.tensor(end) - start, rtol=1e-5, atol=0)


def test_dry_friction_stops_a_body():
    def rate(x):
        return torch.stack([x[..., 1], -2 * x[..., 1].sign()], -1)

    x = model_of(pf.ContinuousTransition(rate, 0.0, dt=0.4), [0.0, 1.0], 0.0).simulate(3)[0]
    assert_close(x[-1], torch.tensor([0.25, 0.0]), atol=0.005, rtol=0)


def test_a_step_that_overflows_leaves_no_nan_in_the_gradient():
    k = nn.Parameter(torch.tensor(1.0))
    model = model_of(pf.ContinuousTransition(lambda x: -k * x**5, 0.0, dt=50.0), [3.0], 0.0)
    end, exact = model.simulate(1)[0].sum(), (3.0**-4 + 4 * k * 50) ** -0.25
    assert_close(*(torch.autograd.grad(v, k)[0] for v in (end, exact)), rtol=1e-5, atol=0)


def test_a_state_that_escapes_leaves_the_others_alone():
    transition = pf.ContinuousTransition(torch.square, 0.0, dt=1.0)
    found = transition.f(torch.tensor([[[0.5], [2.0], [-3.0]]]), None).flatten()
    assert not found[1].isfinite()
    assert_close(found[::2], torch.tensor([1.0, -0.75]), rtol=1e-6, atol=0)


def test_noise_that_depends_on_the_state():
    """A square-root process, whose variance has a closed form."""
    transition = pf.ContinuousTransition(lambda x: 2 - x, lambda x: 0.3 * x, dt=1.0, max_step=0.05)
    found = pf.EKF(model_of(transition, [5.0], 0.0))([torch.nan])
    fade = np.exp(-1)
    variance = 5 * 0.3 * (fade - fade**2) + 0.3 * (1 - fade) ** 2
    assert found.cov.item() == pytest.approx(variance, rel=1e-3)


@pytest.mark.parametrize("way", ["matrix", "callable"])
def test_gradients(way):
    def likelihood(matrix, kicks, dt):
        options = {"max_step": 0.25} if way == "callable" else {}
        rate = matrix if way == "matrix" else lambda x: x.sin() @ matrix.T
        transition = pf.ContinuousTransition(rate, kicks, **options)
        return pf.UKF(model_of(transition))([0.7, 0.1], dt).log_likelihood

    values = (SPRING.clone(), torch.tensor([0.1, 0.5]), torch.tensor([0.3, 0.9]))
    # A difference also sees the steps change their lengths, and with that their error.
    slack = 1e-3 if way == "matrix" else 0.02
    assert torch.autograd.gradcheck(likelihood, [v.requires_grad_() for v in values], rtol=slack)


@pytest.mark.parametrize(("input_size", "columns"), [(0, 1), (1, 2), (2, 2)])
def test_a_network_need_not_read_dt(input_size, columns):
    network, u = pf.NeuralFunction(2, input_size=input_size), torch.tensor([1e-6, 0.7][:columns])
    model = model_of(pf.ContinuousTransition(network, cov=0.0, max_step=1.0), cov=0.0)
    start = torch.tensor([1.0, 0.0])
    rate = network(start, u[-input_size:] if input_size else None)
    assert_close((model.simulate(1, inputs=u[None])[0][0] - start) / 1e-6, rate, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("make", "inputs", "message"),
    [
        (lambda: pf.ContinuousTransition(SPRING), None, "either `diffusion` or `cov`"),
        (lambda: pf.ContinuousTransition(SPRING, 1.0, cov=1.0), None, "either"),
        (lambda: pf.ContinuousTransition(SPRING, 1.0, dt=0.0), None, "`dt` must be positive"),
        (lambda: pf.ContinuousTransition(SPRING, 1.0, max_step=1.0), None, "solved exactly"),
        (lambda: pf.ContinuousTransition(SPRING, 1.0), None, "pass them"),
        (lambda: pf.ContinuousTransition(SPRING, 1.0), [-1.0], "is dt, but holds -1"),
        (lambda: pf.ContinuousTransition(SPRING, 1.0), [np.nan], "`inputs` is NaN"),
        (lambda: pf.ContinuousTransition(SPRING, 1.0, dt=1.0), [1.0], "no callable"),
        (lambda: pf.ContinuousTransition(lambda x: -x, 1.0, max_step=0.1), [1e9], "check units"),
        (lambda: pf.ContinuousTransition(lambda x: x[..., 0], 1.0, dt=1.0), None, "`rate` gives 1"),
    ],
)
def test_mistakes(make, inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pf.PFGPF(model_of(make()))([0.5], inputs)


@pytest.mark.parametrize("name", ["ekf", "pfgpf"])
def test_a_stationary_prior_follows_its_parameter(name):
    phi, z = nn.Parameter(torch.tensor(0.5)), [[1.0], [-2.0]]
    filt = FILTERS[name](gaussian_model(lambda: 2 * phi, lambda: 1 / (1 - phi**2), phi, 1.0), 64)

    def exact(value):
        return kalman(z, [2 * value], [[1 / (1 - value**2)]], [[value]], [[1]], [[1]], [[1]])[2]

    for value in (0.5, 0.9):
        phi.data.fill_(value)
        total = filt(z).log_likelihood
        assert total.item() == pytest.approx(exact(value))
        slope = (exact(value + 1e-6) - exact(value - 1e-6)) / 2e-6
        assert torch.autograd.grad(total, phi)[0].item() == pytest.approx(slope, rel=1e-6)
    phi.data.fill_(1.1)
    with pytest.raises(pf.FilterError, match="`prior`"):
        filt(z)


def test_noises_made_of_parameters():
    log_q, log_r = nn.Parameter(torch.tensor(0.0)), nn.Parameter(torch.tensor(0.0))
    filt = pf.EKF(gaussian_model(q=lambda: log_q.exp(), r=lambda: log_r.exp()))
    log_q.data += np.log(2)
    log_r.data += np.log(3)
    total = filt([0.0], inputs=None).log_likelihood
    assert total.item() == pytest.approx(-0.5 * np.log(2 * np.pi * 6))
    assert_close(
        torch.stack(torch.autograd.grad(total, (log_q, log_r))), torch.tensor([-2, -3]) / 12
    )


@pytest.mark.parametrize("learn", [False, True])
def test_volatility_is_stationary_at_its_level(learn):
    model = pf.models.StochasticVolatility(2, level=-3.0, decay=0.8, variance=0.5, learn=learn)
    x, z = model.simulate(5, 4000, generator=seed())
    assert_unbiased(x, -3.0)
    assert_unbiased((x + 3).square(), 0.5)
    assert_unbiased((x[:, 1:] + 3) * (x[:, :-1] + 3), 0.4)
    assert_unbiased(z.square(), np.exp(-2.75))
    assert sum(p.numel() for p in model.parameters()) == 6 * learn


def test_a_range_has_a_scale_which_older_weights_lack():
    model = pf.models.RangeOnly(
        [3.0, 4.0, 0.0], [0.0] * 3, range_scale=1.1, range_bias=0.2, learn=True
    )
    filt, u = pf.EKF(model), torch.zeros(1, 5)
    assert filt.innovations([5.0], u).observations.mean.item() == pytest.approx(5.7)
    model.load_state_dict(pf.models.RangeOnly([3.0, 4.0, 0.0], [0.0] * 3, learn=True).state_dict())
    assert filt.innovations([5.0], u).observations.mean.item() == pytest.approx(5.0)
