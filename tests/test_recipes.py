"""The manual's recipes, against references."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from support import kalman
from torch.testing import assert_close

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchpfgpf.FilterWarning")]

PAGE = (Path(__file__).parents[1] / "docs" / "recipes.md").read_text()


def recipe(title):
    """The names that it leaves, run after the page's first lines."""
    first, *sections = PAGE.split("\n## ")
    (own,), names = [text for text in sections if text.startswith(title)], {}
    torch.set_default_dtype(torch.float32)
    for code in re.findall(r"```python\n(.*?)```", first + own, re.DOTALL):
        exec(code, names)
    return names


def test_clutter_against_every_association():
    found, eye = recipe("A target in clutter"), np.eye(2)
    logs, means = [], []
    for chosen in itertools.product(*([*seen, [np.nan] * 2] for seen in found["sightings"])):
        filtered, _, total = kalman(np.array(chosen), [0, 0], eye, eye, eye / 10, eye, eye / 25)
        logs.append(total + sum(np.log(0.1 if np.isnan(v[0]) else 0.9 / 0.02) for v in chosen))
        means.append(filtered[0][-1])
    expected = torch.tensor(logs).softmax(0) @ torch.stack(means)
    assert_close(found["track"][-1].double(), expected, atol=0.05, rtol=0)


def test_switching_against_every_sequence_of_regimes():
    found = recipe("Switching")
    regimes = torch.tensor(list(itertools.product([0.0, 1.0], repeat=7)))
    switches = regimes.diff(prepend=0 * regimes[:, :1]).abs()
    steps = torch.arange(1.0, 8)
    cov = 0.01 * steps.minimum(steps[:, None]) + 0.1 * torch.eye(7)
    law = torch.distributions.MultivariateNormal(regimes.cumsum(1), cov)
    logs = law.log_prob(torch.tensor(found["places"])) + (0.9 - 0.8 * switches).log().sum(1)
    assert_close(found["is_moving"], logs.softmax(0) @ regimes, atol=0.06, rtol=0)


def test_the_posterior_against_a_plain_kalman_filter():
    found = recipe("A posterior over parameters")
    grid, z = found["grid"], found["series"].numpy()
    logs = [kalman(z, [0], [[1]], [[a]], [[0.5]], [[1]], [[0.2]])[2] for a in grid.tolist()]
    assert_close(
        found["posterior"], (exact := torch.tensor(logs).softmax(0).float()), atol=1e-4, rtol=0
    )
    std = (exact @ grid.square() - (exact @ grid).square()).sqrt()
    assert (found["decays"].mean() - exact @ grid).abs() < 0.5 * std
    assert 0.7 < found["decays"].std() / std < 1.4


def test_learning_online_finds_the_noise():
    assert recipe("Learning online")["noise"]().mean().item() == pytest.approx(0.3, rel=0.15)
