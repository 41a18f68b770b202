"""parallel=True on any model, against single steps."""

import pytest
import torch
from support import FILTERS, SMOOTHERS, assert_unbiased, curved_model, gaussian_model, seed
from test_scan import alone  # noqa: F401
from torch import nn
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.parallel import repeats, shooting

STEPS = 500


@pytest.fixture
def taken(monkeypatch):
    """How many steps each attempt at pieces settled."""
    found, attempt = [], shooting._attempt

    def counted(walk, *args):
        left, spent = walk.left, attempt(walk, *args)
        found.append(left - walk.left)
        return spent

    monkeypatch.setattr(shooting, "_attempt", counted)
    return found


def recording(model, steps=STEPS, batch=2):
    u = torch.randn(batch, steps, 1, generator=seed(1)) if model._reads_inputs() else None
    return model.simulate(steps, batch, u, seed(2))[1].detach(), u


def distance(found, expected):
    return ((found.mean - expected.mean).abs() + (found.std - expected.std).abs()) / expected.std


@pytest.mark.parametrize("kind", [pf.EKF, pf.UKF])
@pytest.mark.parametrize("lengths", [None, [STEPS, 222], [5, STEPS - 1]])
def test_every_output_and_gradient_is_that_of_single_steps(kind, lengths, taken):
    filt = kind(curved_model())
    z, u = recording(filt.model)
    z[0, 130:150], z[1, ::3, 0] = torch.nan, torch.nan

    def everything(parallel):
        result = filt(z, u, lengths, keep_predicted=True, parallel=parallel)
        smoothed = filt.smooth(z, u, lengths, parallel=parallel)
        ahead = filt.forecast(result.state, STEPS, u, parallel=parallel).states
        found = [result.step_log_likelihood, result.state.mean, result.state.num_steps]
        found += [v for e in (result, result.predicted, smoothed, ahead) for v in (e.mean, e.std)]
        total = result.log_likelihood.sum() + smoothed.mean[:, :222].sin().sum()
        return found, torch.autograd.grad(total, list(filt.parameters()))

    found = everything(True)
    assert min(taken[:2]) > 0.9 * STEPS
    assert_close(found, everything(False), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", SMOOTHERS[2:])
@torch.no_grad()
def test_particles_add_no_more_than_their_own_noise(name, taken):
    filt = FILTERS[name](curved_model(), 64, **({"flow": pf.EDH(2)} if name == "published" else {}))
    z, u = recording(filt.model, 200, 1)
    z, u = z.expand(8, -1, -1), u.expand(8, -1, -1)
    found, first, second = (filt(z, u, generator=seed(n), parallel=not n) for n in range(3))
    assert sum(taken) > 180
    error, noise = (distance(v, first).square().mean().sqrt() for v in (found, second))
    assert error < 1.1 * noise + 0.01
    assert_unbiased(found.log_likelihood - first.log_likelihood, 0.0)
    filt.step(found.state, z[:, 0], u[:, 0]).check()


def test_the_generator_supplies_every_draw(taken):
    filt, before = pf.PFGPF(curved_model(), 32), torch.get_rng_state()
    z, u = recording(filt.model, 200, 1)
    first, second = (filt(z, u, generator=seed(), parallel=True).mean for _ in range(2))
    assert taken and torch.equal(first, second) and torch.equal(before, torch.get_rng_state())


def swinging(x):
    return 0.8 * x[..., :1] + 0.3 * x[..., :1].sin()


REMEMBERING = {
    "a static parameter": ([1, 0.01], lambda x: x[..., 1:], 0.3, 0.0),
    "one of which the data say little": ([1, 1], lambda x: x[..., 1:], 1e-3, 0.0),
    "an unseen walk with a wide prior": ([1, 1e4], lambda x: x[..., 1:], 0.0, 0.1),
    "a clock": ([1, 0], lambda x: x[..., 1:] + 1e-3, 0.3, 0.0),
}


@pytest.mark.parametrize("name", REMEMBERING)
@pytest.mark.parametrize("kind", [pf.UKF, lambda model: pf.PFGPF(model, 64)], ids=["ukf", "pfgpf"])
@torch.no_grad()
def test_what_is_never_forgotten_is_right_at_a_bounded_cost(name, kind, alone):  # noqa: F811
    variances, second, pull, noise = REMEMBERING[name]

    def f(x):
        return torch.cat([swinging(x) + pull * x[..., 1:], second(x)], -1)

    filt = kind(gaussian_model([0.0, 0.5], variances, f, [0.2, noise], [[1.0, 0]], 0.1))
    z = recording(filt.model, 800, 1)[0]
    found = filt(z, generator=seed(), parallel=True)
    assert 800 <= sum(alone) < 1.6 * 800
    expected = filt(z, generator=seed(1))
    assert_close(found.std[0, -1], expected.std[0, -1], rtol=0.05, atol=1e-9)
    assert ((found.mean - expected.mean).abs() <= 0.2 * expected.std + 1e-9)[0, -1].all()


def test_a_state_that_is_known_may_remember_a_parameter():
    """At a rate of zero the second state rests, but its derivative grows with time."""
    rate = nn.Parameter(torch.zeros(()))
    model = gaussian_model(
        [0.0, 0.0],
        [1.0, 0.0],
        lambda x: torch.cat([swinging(x), x[..., 1:] + rate], -1),
        [0.2, 0.0],
        [[1.0, 1.0]],
    )
    z = recording(model, 300)[0]
    found, expected = (
        torch.autograd.grad(pf.EKF(model)(z, parallel=parallel).log_likelihood.sum(), rate)
        for parallel in (True, False)
    )
    assert_close(found, expected)


@pytest.fixture
def rows(monkeypatch):
    """The batch of each block of pieces."""
    found, run = [], shooting._run

    def counted(walk, part, own, *args, **options):
        found.append(len(own))
        return run(walk, part, own, *args, **options)

    monkeypatch.setattr(shooting, "_run", counted)
    return found


@pytest.mark.parametrize("kind", [pf.EKF, lambda model: pf.PFGPF(model, 16)], ids=["ekf", "pfgpf"])
@torch.no_grad()
def test_only_the_pieces_of_a_long_gap_go_on(kind, taken, rows):
    filt = kind(gaussian_model(q=0.01, h=torch.sinh, r=0.01))
    z = torch.randn(1, 4000, 1, generator=seed()) / 10
    z[:, 1000:1500] = torch.nan
    found = distance(filt(z, parallel=True), filt(z))
    assert found.max() < 1e-3 if filt.num_particles == 1 else found.median() < 0.1
    assert len(taken) == 1 and taken[0] > 3900 and rows[-1] < rows[0] / 4


@torch.no_grad()
def test_leaving_the_batch_changes_no_draw(monkeypatch, rows):
    filt = pf.PFGPF(gaussian_model(f=lambda x: 0.95 * x, q=0.2, h=torch.sinh, r=0.1), 16)
    z = recording(filt.model)[0]
    z[0, 60:200] = torch.nan
    found = filt(z, generator=seed(), parallel=True)
    assert rows[-1] < rows[0]
    monkeypatch.setattr(repeats, "_CLOSE", -1.0)
    assert distance(found, filt(z, generator=seed(), parallel=True)).max() < 0.025


@torch.no_grad()
def test_a_long_memory_gets_longer_pieces(taken):
    filt = pf.EKF(gaussian_model(f=lambda x: 0.98 * x, q=0.01, h=torch.asinh, r=10.0))
    z = recording(filt.model, 6000, 1)[0]
    assert distance(filt(z, parallel=True), filt(z)).max() < 1e-3
    assert len(taken) == 2 and sum(taken) > 5900


@torch.no_grad()
def test_a_guess_that_stays_in_the_wrong_mode_holds_up_little(taken, rows):
    """Either well keeps a state for ever, and the sensor cannot tell them apart."""
    well = gaussian_model(0.3, 0.5, lambda x: (3 * x).tanh(), 0.01, torch.square, 1.0)
    filt, z = pf.EKF(well), 1 + torch.randn(1, 3000, 1, generator=seed()) / 10
    assert distance(filt(z, parallel=True), filt(z)).max() < 1e-3
    assert taken[0] > 2900 and len(rows) < 40


@torch.no_grad()
def test_a_sequence_may_end_just_inside_a_piece():
    filt, lengths = pf.EKF(gaussian_model(f=swinging, q=0.2)), [STEPS, *range(200, 260, 3)]
    z = recording(filt.model, batch=1)[0].expand(len(lengths), -1, -1)
    found, expected = (filt(z, lengths=lengths, parallel=way).state for way in (True, False))
    assert distance(found, expected).max() < 1e-3


@torch.no_grad()
def test_turns_that_matter_only_later_are_not_taken_for_idle():
    def h(x):
        return torch.cat([x.cos(), x.sin()], -1) * (1 + (x - 40).relu() / 100)

    filt = pf.EKF(gaussian_model(0.0, 0.1, lambda x: x + 0.3, 0.01, h, 0.01))
    z = recording(filt.model, 300)[0]
    assert_close(filt(z, parallel=True).mean, filt(z).mean, rtol=0, atol=1e-4)


@pytest.mark.parametrize("angles", [[0], None])
@pytest.mark.parametrize("name", ["ekf", "published"])
@torch.no_grad()
def test_an_angle_keeps_its_turns_whether_declared_or_not(name, angles, taken):
    model = pf.StateSpaceModel(
        pf.Gaussian(0.0, 0.1),
        pf.GaussianTransition(lambda x: x + 0.3, 0.01),
        pf.GaussianObservation(lambda x: torch.cat([x.cos(), x.sin()], -1), 0.01),
        angles=angles,
    )
    filt, z = FILTERS[name](model, 32), recording(model, 300)[0]
    found, expected = (filt.smooth(z, None, [300, 200], parallel=way) for way in (True, False))
    assert sum(taken) > 270 and expected.mean.max() > 80
    assert_close(found.mean, expected.mean, rtol=0, atol=0.3)
    after = filt.step(found.state, z[:, 0] * torch.nan)
    assert_close(after.mean, expected.state.mean + 0.3, rtol=0, atol=0.3)


@torch.no_grad()
def test_only_a_true_failure_is_reported():
    filt = pf.EKF(gaussian_model(f=swinging, q=0.2))
    z = recording(filt.model)[0]
    z[1, 321] = torch.inf
    with pytest.raises(pf.FilterError, match=r"sequence 1, step 321 .*infinite"):
        filt(z, parallel=True)
    # The state follows its input, which the guesses know nothing of.
    filt = pf.EKF(gaussian_model(f=lambda x, u: x + 1, q=1e-4, h=lambda x, u: (x - u + 5).log()))
    u = torch.arange(1.0, 301).view(1, -1, 1)
    z = torch.full_like(u, 1.6)
    assert_close(filt(z, u, parallel=True).mean, filt(z, u).mean)


def test_a_run_that_cannot_read_takes_single_steps():
    filt = pf.UKF(gaussian_model(f=swinging, q=0.2)).to("meta")
    assert filt(torch.empty(160, 1, device="meta"), parallel=True).mean.shape == (160, 1)


def test_mistakes():
    model = gaussian_model()
    with pytest.raises(ValueError, match="one Gaussian, which BootstrapFilter has not"):
        pf.BootstrapFilter(model)([1.0], parallel=True)
    with pytest.raises(TypeError, match="True, False or None"):
        pf.EKF(model)([1.0], parallel="yes")
