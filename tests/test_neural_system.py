"""A system that is known only from its recordings."""

import copy
from itertools import accumulate

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from support import seed
from test_training import ALL, pytestmark, trainer  # noqa: F401
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.models import NeuralSystem
from torchpfgpf.sysid.recordings import Recordings
from torchpfgpf.sysid.selection import Search, first_states
from torchpfgpf.sysid.shooting import Stretches, simulator
from torchpfgpf.sysid.subspace import linear_fit
from torchpfgpf.training import FilterModule, SequenceData


def recording(poles, number=0, steps=400):
    u = torch.randn(steps, generator=seed(number))
    y = torch.tensor(lfilter([1.0], np.poly(poles).real, u.numpy()))
    return y / 5 + 0.01 * torch.randn(steps, generator=seed(number + 100)), u


@torch.no_grad()
def simulation_error(model, z, u):
    filt = pf.UKF(model)
    found = filt.forecast(filt(z[:20], u[:20]).state, len(z) - 20, u[20:]).observations
    return (found.mean[:, 0] - z[20:]).square().mean().sqrt() / z.std()


@pytest.mark.parametrize("poles", [[0.9, 0.6], [0.7 + 0.5j, 0.7 - 0.5j], [0.8, 0.5j, -0.5j]])
def test_the_linear_start_finds_the_poles_despite_gaps(poles):
    z, u = recording(poles)
    z[100:130] = torch.nan
    step = linear_fit([torch.stack([z, u], 1)], 1, len(poles)).step
    found = torch.linalg.eigvals(step[:, :-1]).numpy()
    np.testing.assert_allclose(np.sort_complex(found), np.sort_complex(poles), atol=0.03)


def test_it_starts_right_in_any_units_and_loads_into_a_plain_one():
    (z, u), (new_z, new_u) = (recording([0.9, 0.6], number) for number in (0, 1))
    model = NeuralSystem.from_data(
        [1000 * z[:250] + 5000, 1000 * z[250:] + 5000], list((u / 100).split(250)), state_size=2
    )
    assert simulation_error(model, 1000 * new_z + 5000, new_u / 100) < 0.3
    plain = NeuralSystem(2, 1, 1)
    plain.load_state_dict(model.state_dict())
    assert_close(*(simulation_error(m, new_z, new_u) for m in (plain, model)))


def test_only_a_reading_that_rests_at_an_end_brings_stops():
    swing = (0.3 * torch.arange(300.0)).sin()
    names = [
        " ".join(NeuralSystem.from_data(z, state_size=2).state_dict())
        for z in (swing, swing.clamp(max=0.9))
    ]
    assert ["limits" in found for found in names] == [False, True]


@pytest.mark.parametrize("saturates", [None, True, False])
def test_each_reading_is_clipped_where_it_rests(saturates):
    time = 0.3 * torch.arange(300.0)
    z = torch.stack([time.sin().clamp(max=0.9), (5 * time.cos()).clamp(min=-4)], 1)
    model = NeuralSystem(2, 2, saturates=saturates is not False)
    model.load_state_dict(NeuralSystem.from_data(z, state_size=2, saturates=saturates).state_dict())
    far = 5 * torch.randn(1, 1000, 2, generator=seed())
    low, high = model.observation(far, None).mean[0].aminmax(dim=0)
    assert low[0] < -2 and high[1] > 10
    if saturates is False:
        assert high[0] > 2 and low[1] < -10
    else:
        assert (high[0], low[1]) == (0.9, -4)


def test_training_learns_a_stop_that_no_linear_model_has():
    def tank(number):
        u, levels = torch.randn(256, generator=seed(number)), [0.0]
        for flow in u.tolist():
            levels.append(min(0.8 * levels[-1] + flow, 0.5))
        return torch.tensor(levels[1:]), u

    (z, u), unseen = tank(0), tank(1)
    model = NeuralSystem.from_data(z, u, state_size=1, hidden_size=8)
    linear = NeuralSystem.from_data(z, u, state_size=1, hidden_size=8, saturates=False)
    data = SequenceData(z, u, segment=4, batch_size=64, **ALL)
    trainer(max_steps=100).fit(FilterModule(pf.PFGPF(model, 16), horizon=4), data)
    assert simulation_error(model, *unseen) < simulation_error(linear, *unseen) / 2


@pytest.mark.parametrize(
    ("z", "u", "message"),
    [([1.0, 2, 3], [1.0, 2], "as many"), ([torch.nan] * 3, None, "no value")],
)
def test_bad_recordings(z, u, message):
    with pytest.raises(ValueError, match=message):
        NeuralSystem.from_data(z, u, state_size=1)


def driven(step, u, noise, number):
    x, levels = 0.0, []
    for value in u.tolist():
        levels.append(x := step(x, value))
    return torch.tensor(levels) + noise * torch.randn(len(u), generator=seed(number + 100))


@pytest.mark.parametrize("pole", [0.2, 0.6, 0.9])
@pytest.mark.parametrize("is_held", [False, True])
def test_a_reading_that_rests_at_an_equilibrium_has_no_stop(pole, is_held):
    """Between pulses it dies away, or is driven against the floor by an input that stays put."""
    u = (torch.arange(900) % 150 < 20) * (1 + torch.rand(900, generator=seed())) - 0.6 * is_held
    z = driven(lambda x, u: max(pole * x + u, 0.0), u, 0.0, 0)
    names = " ".join(NeuralSystem.from_data(z, u, state_size=1).state_dict())
    assert ("limits" in names) == is_held


def test_a_slow_approach_to_a_stop_is_told_by_the_inputs():
    u = torch.rand(2000, generator=seed())
    z = driven(lambda x, u: min(x + 0.002 * u, 1.0), u, 0.0, 0)
    assert "limits" in " ".join(NeuralSystem.from_data(z, u, state_size=1).state_dict())


@pytest.mark.parametrize("poles", [[0.8], [0.7 + 0.5j, 0.7 - 0.5j], [0.8, 0.7j, -0.7j]])
def test_the_size_of_the_state_is_found(poles):
    assert NeuralSystem.from_data(*recording(poles)).state_size == len(poles)


@pytest.mark.parametrize(("size", "saturates"), [(1, False), (2, True), (3, True)])
def test_an_update_is_a_gauss_newton_step(size, saturates):
    """Against autograd through the loop, with a gap, a stop and stretches of two lengths."""
    system, rows = NeuralSystem(size, 2, 1, hidden_size=4, saturates=saturates), torch.randn(11, 3)
    rows[2, 0] = torch.nan
    data, own, first = Stretches.of([rows], 2, 6), simulator(system), 2 * torch.randn(2, size)
    for scale in (own.f.mean, own.f.scale, own.h.mean, own.h.scale):
        scale.uniform_(0.5, 2)
    own.h.ends[1, 0] = own.h(own.states(first, data.u))[..., 0].detach().quantile(0.7)
    weights = tuple(
        {k: v for k, v in part.named_parameters() if v.requires_grad} for part in system._parts[:2]
    )
    leaves = [*weights[0].values(), *weights[1].values(), first.requires_grad_()]
    states = torch.stack(list(accumulate(data.u.unbind(1), own.f, initial=first)), 1)
    assert_close(own.states(first, data.u), states)
    errors = own.errors(states, data._replace(z=data.z.nan_to_num()))
    seen = errors[~data.z.isnan()]
    slopes = [torch.autograd.grad(-e, leaves, retain_graph=True) for e in seen]
    design = torch.stack([torch.cat([v.flatten() for v in row]) for row in slopes])
    count = design.shape[1] - first.numel()
    expected = torch.linalg.solve(design.T @ design + torch.eye(design.shape[1]), design.T @ seen)
    with torch.no_grad():
        normal = own._normal_equations(weights, states, own.errors(states, data), data.u, count)
        found = normal.solved(0.0, (1.0, torch.zeros(count)), (1.0, 0 * first))
    assert_close(torch.cat([v.flatten() for v in found]), expected)

    # A correction solves the same equations for other errors, and the step that was taken.
    left = torch.randn_like(errors).masked_fill(data.z.isnan(), torch.nan)
    aim = design.T @ (left[~data.z.isnan()] + design @ expected)
    expected = torch.linalg.solve(design.T @ design + torch.eye(design.shape[1]), aim)
    with torch.no_grad():
        aimed = normal.aimed(own._pulls(leaves[:-1], states.detach(), left, data.u), *found)
        found = aimed.solved(0.0, (1.0, torch.zeros(count)), (1.0, 0 * first))
    assert_close(torch.cat([v.flatten() for v in found]), expected)


def test_a_first_speed_is_found_from_closely_spaced_positions():
    system = NeuralSystem(2, 1, 0, hidden_size=2).requires_grad_(False)
    for part in system._parts[:2]:
        part.network[-1].weight.zero_()
    system._parts[0].linear.weight.copy_(torch.tensor([[0, 0.01], [0, 0]]))
    first = torch.tensor([[1.0, -2.0], [-0.5, 1.5]])
    z = first[:, :1] + first[:, 1:] * torch.arange(1, 129) / 1000
    assert_close(
        first_states(system, Stretches.of(list(z[..., None]), 1, 128)), first, atol=1e-4, rtol=0
    )


SYSTEMS = {
    "a bend": (lambda x, u: 0.8 * x + np.tanh(2 * u) - 0.02 * x**2, 0.25),
    "an integrator": (lambda x, u: x + 0.1 * u, 1.1),
    "a pole near one": (lambda x, u: 0.9995 * x + 0.1 * u, 1.1),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_identify_simulates_unseen_data_with_honest_intervals(name):
    """A linear system is hard to do better than its start, but must not get worse."""
    step, share = SYSTEMS[name]
    inputs = [torch.randn(400, generator=seed(number)) for number in range(9)]
    z, *unseen = (driven(step, u, 0.05, number) for number, u in enumerate(inputs))
    z[50:60], u = torch.nan, inputs[0].index_fill(0, torch.tensor(300), torch.nan)
    start = NeuralSystem.from_data(z, u, state_size=1, hidden_size=8)
    system = NeuralSystem.identify(z, u, state_size=1, hidden_size=8)
    assert system._simulation_error(z, u) <= 1.001 * start._simulation_error(z, u)
    z, u = torch.stack(unseen).unsqueeze(-1), torch.stack(inputs[1:]).unsqueeze(-1)

    @torch.no_grad()
    def simulated(filt):
        found = filt.forecast(filt(z[:, :20], u[:, :20]).state, 380, u[:, 20:]).observations
        covered = pf.metrics.coverage(found.mean, found.std, z[:, 20:]).mean()
        return (found.mean - z[:, 20:]).square().mean().sqrt(), covered

    error, covered = simulated(pf.PFGPF(system, 32))
    assert error < max(share * simulated(pf.UKF(start))[0], 0.06) and error < 0.15
    assert 0.88 < covered < (0.995 if share < 1 else 1.01)  # A drift gets a wide margin.
    assert system.hidden_size == 8
    plain = NeuralSystem(1, 1, 1, hidden_size=8)
    plain.load_state_dict(system.state_dict())
    assert_close(simulated(pf.UKF(plain)), simulated(pf.UKF(system)))


def test_identify_takes_several_recordings_and_sensors_in_any_units():
    torch.set_default_dtype(torch.float32)
    (a, u), (b, _) = recording([0.8], steps=240), recording([-0.5], steps=240)
    z = torch.stack([1e4 * a + 5e4, b / 1e3], 1)
    with torch.inference_mode():
        system = NeuralSystem.identify(z.split([90, 150]), u.split([90, 150]), max_seconds=1e-3)
    assert (system.dtype, system.state_size) == (torch.float32, 2)
    with torch.no_grad():
        found = pf.UKF(system).innovations(z.float(), u).standardised[20:]
    assert_close(found.std(0), torch.ones(2), atol=0.35, rtol=0)


@pytest.mark.parametrize(
    ("steps", "options", "message"), [(20, {}, "at least 32"), (99, {"max_seconds": 0}, "positive")]
)
def test_what_cannot_be_identified(steps, options, message):
    with pytest.raises(ValueError, match=message):
        NeuralSystem.identify(*recording([0.5], steps=steps), state_size=1, **options)


def test_training_that_simulates_worse_is_undone():
    z, u = recording([0.9, 0.6], steps=128)
    model = NeuralSystem.from_data(z, u, state_size=2)
    before = copy.deepcopy(model.state_dict())
    module = FilterModule(pf.EKF(model), horizon=2, lr=0.5)
    with pytest.warns(RuntimeWarning, match="first weights again"):
        trainer(max_steps=2).fit(module, SequenceData(z, u, segment=4, **ALL))
    assert_close(model.state_dict(), before)


def has_stops(*data):
    return "limits" in " ".join(NeuralSystem.from_data(*data, state_size=1).state_dict())


def test_nor_are_a_short_record_a_dead_time_or_a_coarse_sensor_stops():
    assert not any(has_stops(*recording([0.8], number, steps=40)) for number in range(5))
    u = (torch.arange(900) % 150 < 20).double()
    z = driven(lambda x, u: 0.8 * x + u, u, 0.0, 0)
    assert not has_stops(z.roll(5), u) and not has_stops((10 * z).round(), u)


def test_the_linear_start_bears_a_slow_sensor():
    z, u = recording([0.9])
    model = NeuralSystem.from_data(
        z.index_fill(0, torch.arange(0, 400, 2), torch.nan), u, state_size=1
    )
    assert simulation_error(model, z, u) < 0.35


@pytest.mark.parametrize("kind", ["early", "late", "constant"])
def test_odd_recordings_give_a_system_that_filters(kind):
    z, u = recording([0.5], steps=200)
    z = {
        "early": z.where(torch.arange(200) < 40, torch.nan),
        "late": z.where(torch.arange(200) > 160, torch.nan),
        "constant": 0 * z + 3,
    }[kind]
    system = NeuralSystem.identify(z, u, state_size=1, hidden_size=2, max_seconds=1e-3)
    assert pf.UKF(system)(z, u).log_likelihood > 0


def test_only_neighbouring_blocks_are_fitted_as_one():
    rows = torch.arange(160.0).unsqueeze(-1).expand(-1, 2)
    search = Search([rows[:120], rows[120:]], 1, lambda found: None)
    kept = [[(int(v[0, 0]), len(v)) for v in fold] for fold in search.kept]
    assert kept == [
        [(40, 80), (120, 40)],
        [(0, 40), (80, 40), (120, 40)],
        [(0, 80), (120, 40)],
        [(0, 120)],
    ]
    assert [int(v.z[0, 0, 0]) for v in search.left_out] == [0, 40, 80, 120]


def test_blocks_that_a_search_has_no_room_for_judge_it():
    rows = torch.arange(24.0).repeat_interleave(1024).unsqueeze(-1)
    search = Search([rows], 1, lambda found: None)
    kept, left_out = torch.cat(search.kept[0]).unique(), search.left_out[0].z.unique()
    assert len(kept) == 12 and sorted([*kept, *left_out]) == list(range(24))


def test_the_last_fit_of_scarce_data_takes_the_validated_path():
    u = torch.randn(80, generator=seed())
    data, seen = Recordings(driven(SYSTEMS["a bend"][0], u, 0.05, 0), u), []

    def start(size, wide=False, favours_inputs=False):
        return NeuralSystem._started(data, size, 4 if wide else 2, False)

    with torch.no_grad():
        search = Search(data.driven(), 1, seen.append)
        chosen = search.best(start(1), start, grows=False)
        assert {found.start.hidden_size for found in seen} == {2, 4}
        # With a fold's blocks for all of them, the path must lead to that fold's system.
        search.blocks, search.longest = search.blocks[1:], 1024
        again = search._along(chosen.path, chosen.start, chosen.start)
    assert len(chosen.path) > 1
    assert_close(again.state_dict(), chosen.systems[0].state_dict())


def test_a_start_with_too_many_states_gives_way_to_one_with_half():
    z, u = recording([0.7 + 0.5j, 0.7 - 0.5j], steps=200)
    data = Recordings(z, u)

    def start(size):
        return NeuralSystem._started(data, size, 2, False)

    def report(found):
        search.deadline *= found.start.state_size != 3

    with torch.no_grad():
        wild = start(4)
        wild._parts[0].linear.weight.fill_(torch.nan)
        search = Search(data.driven(), 1, report, deadline=1e30)
        found = search.best(wild, start, grows=True)
    assert found.start.state_size == 2 and found.error < 0.2


@pytest.mark.parametrize("lags", [(25,), (0, 12)])
def test_dead_times_are_found(lags):
    def plant(number):
        u = torch.randn(400, len(lags), generator=seed(number))
        push = sum(lfilter([0] * lag + [1], [1], v) for lag, v in zip(lags, u.T, strict=True))
        return driven(lambda x, u: 0.7 * x + u, torch.tensor(push), 0.05, number), u

    system, (z, u) = NeuralSystem.identify(*plant(0), max_seconds=1e-3), plant(1)
    again = NeuralSystem(system.order, 1, len(lags), dead_times=system.dead_times)
    again.load_state_dict(system.state_dict())
    with torch.no_grad():
        filt = pf.PFGPF(again, 64)
        found = filt.forecast(filt(z[:50], u[:50]).state, 350, u[50:]).observations
    assert (found.mean[:, 0] - z[50:]).square().mean().sqrt() < 0.1
    assert pf.metrics.coverage(found.mean, found.std, z[50:, None]).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "std", "size"),
    [(lambda z: 1.6 * z[-1] - 0.8 * z[-2], 1.0, None), (lambda z: 2 * z[-1].cos(), 0.3, 1)],
)
def test_a_series_without_inputs_is_predicted_as_by_its_own_law(mean, std, size):
    z = [torch.zeros(())] * 2
    for noise in std * torch.randn(1400, generator=seed()):
        z.append(mean(z) + noise)
    z = torch.stack(z)
    system = NeuralSystem.identify(z[:400], state_size=size, hidden_size=8)
    with torch.no_grad():
        found = pf.UKF(system).innovations(z[400:])
    assert found.residuals[10:].square().mean().sqrt() == pytest.approx(std, rel=0.12)
    assert found.observations.std[10:].mean() == pytest.approx(std, rel=0.15)


def test_nothing_is_searched_once_the_time_is_up(monkeypatch):
    monkeypatch.delattr(Search, "_fitted")
    z, u = recording([0.9, 0.6])
    assert simulation_error(NeuralSystem.identify(z, u, max_seconds=1e-3), z, u) < 0.05
