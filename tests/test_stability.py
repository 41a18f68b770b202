"""What earlier releases offered is still there, and what they stored still opens."""

import json
import pickle
import pkgutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from interface import arguments, interface
from support import gaussian_model, seed
from test_training import trainer

import torchpfgpf as pf
from torchpfgpf.cli.main import main
from torchpfgpf.localisation import analysis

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
        loaded = {key: value for key, value in filt.state_dict().items() if key in stored[name]}
        torch.testing.assert_close(loaded, stored[name])


def test_an_earlier_network_keeps_its_function():
    """Far beyond where a new one reads logarithms; and after it has been stored again."""
    old = torch.load(STORED / "weights.pt", weights_only=True)["lorenz96"]
    weights = {k.split("fn.")[-1]: v + 0.1 for k, v in old.items() if ".network." in k}
    first, second = (pf.NeuralFunction(4, base=torch.sin, hidden_sizes=[2]) for _ in range(2))
    first.load_state_dict(weights)
    second.load_state_dict(first.state_dict())
    x = 100 * torch.randn(5, 4)
    assert torch.equal(second(x), x.sin() + first.network(x))
    del first._buffers["reach"], first._buffers["gain"]
    assert torch.equal(pickle.loads(pickle.dumps(first))(x), x.sin() + first.network(x))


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


def test_whole_pickles_of_the_second_release_open():
    """The filters and the results are as above. Each model has its data, and an EKF's means."""
    stored = torch.load(STORED.with_name("format-2") / "modules.pt", weights_only=False)
    for filt in stored["filters"].values():
        assert filt([3.0], generator=seed()).mean.item() == pytest.approx(2, abs=0.25)
    for case in stored["models"].values():
        filt, z, inputs = case["filter"], case["z"], case["inputs"]
        found = pf.EKF(filt.model)(z, inputs).mean  # The stored ones hold their solver's error.
        torch.testing.assert_close(found, case["ekf"], rtol=1e-6, atol=1e-7)
        assert filt(z, inputs, generator=seed()).log_likelihood.isfinite()
    results = {name: result.to(torch.float32) for name, result in stored["results"].items()}
    for result in (results["filtered"], results["smoothed"], results["forecast"].states):
        assert result.mean.item() == pytest.approx(2)
    assert results["mixture"].components.weights.sum().item() == pytest.approx(1)
    assert results["innovations"].standardised.item() == pytest.approx(3**0.5, rel=1e-3)
    assert stored["filters"]["matrix"].step(stored["results"]["filtered"].state, 0.0).num_steps == 2
    assert stored["module"].window == 2 and stored["module"](torch.ones(3, 2)).ess.shape == (3,)


THIRD = STORED.with_name("release-3")


def test_whole_pickles_of_the_third_release_open(monkeypatch):
    """Each filter had been used, so it holds whatever that release had found out."""
    stored = torch.load(THIRD / "modules.pt", weights_only=False)
    for name, filt in stored["filters"].items():
        assert filt([3.0], generator=seed()).mean.item() == pytest.approx(2, abs=0.25), name
    for case in stored["models"].values():
        filt, z, inputs = case["filter"], case["z"], case["inputs"]
        torch.testing.assert_close(pf.EKF(filt.model)(z, inputs).mean, case["ekf"])
        assert filt(z, inputs, generator=seed()).log_likelihood.isfinite()
    for name in ("filtered", "smoothed", "mixture", "ensemble"):
        assert stored["results"][name].mean.item() == pytest.approx(2, abs=0.25)
    assert stored["results"]["filtered"].info.counts() == {"linearised": 1}
    assert stored["score"]([0.5], generator=seed()).mean.item() == pytest.approx(1, abs=0.05)
    assert "The fit converged" in str(stored["fit"]) and "Accuracy" in str(stored["check"])
    assert trainer().validate(stored["module"], stored["data"], verbose=False)[0]["val/loss"] > 0

    field, state = stored["field"], pf.FilterState.load(THIRD / "state-LocalFlowFilter.pt")
    # The stored means are of an update that was not cross-validated.
    plain = analysis.cross_validated
    monkeypatch.setattr(analysis, "cross_validated", lambda *given: plain(*given[:4], 0 * given[4]))
    found = field["filter"](field["z"][2:], generator=seed(), state=state)
    torch.testing.assert_close(found.mean, field["mean"])


def test_an_ensembles_fit_resumes_and_its_config_runs():
    parts = pf.GaussianTransition(0.8, pf.LearnableCovariance(1.0)), pf.GaussianObservation(1, 0.3)
    model = pf.StateSpaceModel(pf.Gaussian([0.0] * 6, 1.0), *parts, locations=range(6))
    module = pf.training.FilterModule(pf.EnKF(model, 8, 2.0), window=2)
    data = pf.training.SequenceData(torch.ones(1, 12, 6), segment=6, fractions=(1, 0, 0))
    trainer(max_steps=4).fit(module, data, ckpt_path=THIRD / "fit.ckpt")
    assert module.global_step == 4 and model.transition.cov.learned.log_scale < -0.035
    assert main(["simulate", "--config", str(THIRD / "field.yaml"), "--output", "z.csv"]) == 0


# The first two releases left these members without an underscore, but no manual showed them.
NEVER_SHOWN = {
    "among",
    "is_local",
    "pseudo_times",
    "settles",
    "transport",
    "is_heavy",
    "check_call",
}
NEVER_SHOWN |= {"additive", "full_rank", "is_noiseless", "may_draw", "reads_inputs", "rate_inputs"}
NEVER_SHOWN |= {"along_rays", "difference", "fixed_noise", "mean_and_slope", "place"}


@pytest.mark.parametrize("release", ["format-1", "format-2", "release-3"])
def test_every_public_name_and_argument_is_still_there(release):
    today = interface()
    for name, old in json.loads((STORED.with_name(release) / "interface.json").read_text()).items():
        if name.rpartition(".")[2] in NEVER_SHOWN:
            continue
        if name not in today:  # A class may have come to inherit it from torch or Lightning.
            today[name] = arguments(pkgutil.resolve_name(name))
        if old is None:
            continue
        old, new = ([word.split() for word in words] for words in (old, today[name]))
        kinds = {argument: (kind, need) for argument, kind, need in new}
        for place, (argument, kind, need) in enumerate(old):
            assert argument in kinds, (name, argument)
            assert kind == "KEYWORD_ONLY" or new[place][:2] == [argument, kind], (name, argument)
            assert kinds.pop(argument)[1] in (need, "optional"), (name, argument)
        assert all(need == "optional" or "VAR" in kind for kind, need in kinds.values()), name


def test_a_transition_gives_its_matrix():
    like = torch.zeros(1, 1, 2)
    assert pf.GaussianTransition(0.5, 1.0).matrix(like).tolist() == [[0.5, 0], [0, 0.5]]
    assert pf.GaussianTransition(0.5, torch.exp).matrix(like) is None
    assert pf.GaussianTransition(torch.sin, 1.0).matrix(like) is None
    assert pf.Transition(torch.sin).matrix(like) is None


SECOND_DERIVATIVES = {
    "hessian": torch.func.hessian,
    "reverse": lambda fn: torch.func.jacrev(torch.func.grad(fn)),
}


def likelihood_of(make, way, batch=1):
    """As a function of three numbers, which build a model or stand in for its parameters."""

    def build(theta):
        f, h = (lambda x: theta[0] * x.sin()), (lambda x: x + theta[2] * x.flip(-1) ** 2)
        return make(gaussian_model([0.2, 0.1], 1.0, f, theta[1], h, 0.3))

    def built(theta):
        return build(theta)(z, generator=seed()).log_likelihood.mean()

    def swapped(theta):
        values = {"model.transition.f.function.fn.bias": theta[:2]}
        values["model.observation.cov.learned.log_scale"] = theta[2]
        found = torch.func.functional_call(filt, values, (z, None, None, seed()))
        return found.log_likelihood.mean()

    z, noise = torch.ones(batch, 3, 2), pf.LearnableCovariance(0.3)
    filt = make(gaussian_model([0.2, 0.1], 1.0, torch.nn.Linear(2, 2), 0.2, torch.sinh, noise))
    return built if way == "built" else swapped


@pytest.mark.parametrize("batch", [1, 10_000])
@pytest.mark.parametrize("way", ["built", "swapped"])
@pytest.mark.parametrize("transform", SECOND_DERIVATIVES)
def test_second_derivatives_of_an_ekf_by_torchs_transforms(transform, way, batch):
    fn, theta = likelihood_of(pf.EKF, way, batch), torch.tensor([0.9, 0.2, 0.05])
    slope, steps = torch.func.grad(fn), 1e-5 * torch.eye(3)
    expected = torch.stack([slope(theta + step) - slope(theta - step) for step in steps]) / 2e-5
    torch.testing.assert_close(
        SECOND_DERIVATIVES[transform](fn)(theta), expected, atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("way", ["built", "swapped"])
@pytest.mark.parametrize("transform", SECOND_DERIVATIVES)
def test_second_derivatives_of_the_default_say_what_to_use(transform, way):
    with pytest.raises(RuntimeError, match="gradient='pathwise'"):
        SECOND_DERIVATIVES[transform](likelihood_of(pf.PFGPF, way))(torch.tensor([0.9, 0.2, 0.05]))
