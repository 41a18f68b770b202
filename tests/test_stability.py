"""What earlier releases stored still opens."""

import pickle
from pathlib import Path

import pandas as pd
import pytest
import torch
from support import gaussian_model, seed

import torchpfgpf as pf
from torchpfgpf.cli.main import main

STORED = Path(__file__).parent / "fixtures" / "format-1"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("source", ["config.yaml", "fit.ckpt"])
def test_a_stored_config_and_checkpoint_give_the_stored_estimates(source):
    flag = "--config" if source.endswith("yaml") else "--checkpoint"
    assert main(["filter", flag, str(STORED / source), str(STORED / "table.csv")]) == 0
    expected = pd.read_csv(STORED / f"estimates-{Path(source).stem}.csv")
    pd.testing.assert_frame_equal(pd.read_csv("estimates.csv"), expected)


def test_a_stored_fit_resumes():
    Path("last.ckpt").write_bytes((STORED / "fit.ckpt").read_bytes())
    words = ["--config", str(STORED / "config.yaml"), "--data.file", str(STORED / "table.csv")]
    assert main(["fit", *words, "--output", ".", "--resume", "--trainer.max_epochs=3"]) == 0
    assert torch.load("last.ckpt", weights_only=True)["global_step"] == 6


def test_a_fit_of_format_2_resumes_within_its_epoch():
    """It was stored after 5 steps on segments, in windows. The weights are an unbroken fit's."""
    folder = STORED.with_name("format-2")
    Path("last.ckpt").write_bytes((folder / "fit.ckpt").read_bytes())
    words = ["-c", str(STORED / "config.yaml"), "-c", str(folder / "segments.yaml")]
    words += ["--data.file", str(STORED / "table.csv"), "--output", ".", "--resume"]
    assert main(["fit", *words, "--trainer.max_steps=8"]) == 0
    found = torch.load("last.ckpt", weights_only=True)["state_dict"]
    torch.testing.assert_close(found, torch.load(folder / "after-8-steps.pt", weights_only=True))
    assert (
        main(["filter", "--checkpoint", str(folder / "fit.ckpt"), str(STORED / "table.csv")]) == 0
    )


def stored_filters():
    """Models whose weights are stored, which between them use every learnable part."""
    network = pf.NeuralFunction(4, base=1.0, hidden_sizes=[2])
    return {
        "acoustic": pf.EKF(pf.models.Acoustic([[10, 10, 0, 0]], learn="full")),
        "lorenz96": pf.EKF(pf.models.Lorenz96(4, dynamics=network, learn_noise=True)),
        "range_only": pf.EKF(pf.models.RangeOnly(range_components=2, learn=True)),
        "sensor_network": pf.EKF(pf.models.SensorNetwork(2)),
        "volatility": pf.PFGPF(
            pf.models.StochasticVolatility(2),
            proposal=pf.SplineProposal(2, 2, hidden_size=2, num_bins=2),
        ),
    }


def test_stored_weights_fit_their_models():
    stored = torch.load(STORED / "weights.pt", weights_only=True)
    for name, filt in stored_filters().items():
        filt.load_state_dict(stored[name])
        torch.testing.assert_close(filt.state_dict(), stored[name])


@pytest.mark.parametrize("name", ["PFGPF", "PFGSPF", "PFPF"])
def test_a_stored_state_goes_on(name):
    """Each was stored after z = 3, where the posterior is N(2, 2/3)."""
    state, filt = (
        pf.FilterState.load(STORED / f"state-{name}.pt"),
        getattr(pf, name)(gaussian_model(q=1.0), 64),
    )
    assert state.mean.item() == pytest.approx(2, abs=0.4)
    after = filt.step(state, torch.nan)
    assert after.num_steps == 2 and after.log_likelihood == state.log_likelihood
    assert after.mean.item() == pytest.approx(state.mean.item(), abs=0.5)


def test_a_pickled_state_opens_and_a_later_format_is_refused():
    state = pickle.loads((STORED / "state-PFGPF.pickle").read_bytes())
    assert (state.mean.item(), state.cov.item()) == pytest.approx((2, 2 / 3))
    with pytest.raises(ValueError, match="upgrade"):
        pf.FilterState.from_state_dict({**state.state_dict(), "format_version": 99})


def test_whole_pickled_filters_and_results_open():
    """Each filter has the model of the stored states. The result is a PFGSPF's, after z = 3."""
    stored = torch.load(STORED / "modules.pt", weights_only=False)
    result = stored.pop("result")
    assert (result.components.weights @ result.components.mean[0]).item() == pytest.approx(2, 0.1)
    assert stored["as_published"].initial_state()._carry.keys() == {"particles", "flow_cov"}
    for filt in stored.values():
        assert filt([3.0], generator=seed()).mean.item() == pytest.approx(2, abs=0.25)
