"""A system that is known only from its recordings."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from support import seed
from test_training import ALL, pytestmark, trainer  # noqa: F401
from torch.testing import assert_close

import torchpfgpf as pf
from torchpfgpf.models import NeuralSystem
from torchpfgpf.models.subspace import linear_fit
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
