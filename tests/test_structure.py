"""Models as deep-learning users write them: images, dicts, scores and one-axis modules."""

from functools import partial

import pytest
import torch
from support import (
    FILTERS,
    as_callable,
    assert_unbiased,
    every_filter,
    gaussian_model,
    kalman,
    linear_parts,
    seed,
)
from test_training import trainer
from torch import distributions as td
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchpfgpf as pf
from torchpfgpf.training import FilterModule, SequenceData, maximum_likelihood

NAN = float("nan")
weighing = pytest.mark.parametrize("name", ["pfgpf", "pfgpf-edh", "gpf", "pfgspf", "bootstrap"])
PICTURE = torch.randn(12, 2, generator=seed(), dtype=torch.float64)


def with_sensors(observation, f=0.9):
    return pf.StateSpaceModel(pf.Gaussian([0.5, 0], 1), pf.GaussianTransition(f, 0.3), observation)


def exact(z, h, r):
    """The Kalman filter's means and log-likelihood for such a model."""
    parts = torch.tensor([0.5, 0]), torch.eye(2), 0.9 * torch.eye(2), 0.3 * torch.eye(2)
    (means, _), _, total = kalman(z, *parts, h, r)
    return means, total


def assert_exact(name, model, z, expected):
    runs = 16
    many = torch.utils._pytree.tree_map(lambda v: v.expand(runs, *v.shape), z)
    found = FILTERS[name](model, 1024)(many, generator=seed())
    assert_unbiased(found.mean, expected[0], 0.01)
    assert_unbiased(found.log_likelihood, expected[1], 0.05)


def picture(x):
    return (x @ PICTURE.T).unflatten(-1, (2, 2, 3))


IMAGES = {
    "h": lambda: pf.GaussianObservation(picture, 9.0),
    "cov": lambda: pf.GaussianObservation(picture, lambda x: 9 + 0 * picture(x)),
    "distribution": lambda: pf.Observation(lambda x: td.Independent(td.Normal(picture(x), 3), 3)),
    "rows": lambda: pf.Observation(lambda x: td.MultivariateNormal(picture(x), 9 * torch.eye(3))),
    "view": lambda: pf.Observation(lambda x: td.Normal((x @ PICTURE.T).view(-1, 2, 2, 3), 3)),
}


@pytest.mark.parametrize(
    ("name", "way"), [("pfgpf", way) for way in IMAGES] + [(name, "h") for name in FILTERS]
)
def test_images_with_gaps(name, way):
    model = with_sensors(IMAGES[way]())
    z = model.simulate(4, generator=seed())[1]
    assert z.shape == (4, 2, 2, 3)
    z[1] = z[2, 0, 1] = NAN
    assert_exact(name, model, z, exact(z.flatten(1), PICTURE, 9 * torch.eye(12)))


def test_images_of_another_shape_are_refused():
    filt = pf.PFGPF(with_sensors(IMAGES["h"]()))
    for shape in ((1, 4, 3, 2, 2), (4, 2, 2, 3)):
        with pytest.raises(ValueError, match=r"shape \(2, 2, 3\).*batch axis"):
            filt(torch.zeros(shape))
    with pytest.raises(pf.FilterError, match="partly missing"):
        z = torch.zeros(1, 1, 2, 2, 3).index_fill(-1, torch.tensor(0), NAN)
        pf.PFGPF(with_sensors(IMAGES["rows"]()))(z)


GPS = torch.tensor([[2.0, 0.5], [0.5, 1.0]], dtype=torch.float64)
SENSORS = {
    "observations": lambda: {
        "speed": pf.Observation(lambda x: td.Normal(x[..., 1], 2.0)),
        "camera": IMAGES["h"](),
        "gps": pf.GaussianObservation(1.0, GPS),
    },
    "one function": lambda: pf.Observation(
        lambda x: {
            "speed": td.Normal(x[..., 1], 2.0),
            "camera": td.Normal(picture(x), 3.0),
            "gps": td.MultivariateNormal(x, GPS),
        }
    ),
    "with a score": lambda: (
        SENSORS["observations"]()
        | {"speed": pf.LogLikelihood(lambda x, z: td.Normal(x[..., 1:], 2.0).log_prob(z))}
    ),
}


def readings(steps=4):
    z = with_sensors(SENSORS["observations"]()).simulate(steps, generator=seed())[1]
    z["camera"][1:3] = z["gps"][2, 0] = z["speed"][0] = NAN
    h = torch.cat([PICTURE, torch.eye(2), torch.eye(2)[1:]])
    r = torch.block_diag(9 * torch.eye(12), GPS, torch.tensor(4.0))
    return z, exact(torch.cat([z[key].flatten(1) for key in sorted(z)], 1), h, r)


@pytest.mark.parametrize(
    ("name", "way"),
    [(name, "observations") for name in FILTERS]
    + [(name, way) for name in ("pfgpf", "bootstrap") for way in ("one function", "with a score")],
)
@pytest.mark.slow
def test_each_sensor_has_its_own_law_and_gaps(name, way):
    assert_exact(name, with_sensors(SENSORS[way]()), *readings())


@pytest.mark.parametrize("way", ["observations", "one function"])
def test_a_silent_sensor_may_be_left_out_of_a_step(way):
    filt, (z, expected) = pf.EKF(with_sensors(SENSORS[way]())), readings()
    state = filt.initial_state()
    for t in range(4):
        state = filt.step(state, {k: v[t] for k, v in z.items() if not v[t].isnan().all()})
    assert_close(state.mean, expected[0][-1])
    assert_close(filt(z).mean, expected[0])
    with pytest.raises(ValueError, match=r"holds \['radar'\].*\['camera', 'gps', 'speed'\]"):
        filt.step(state, {"radar": 1.0})
    with pytest.raises(ValueError, match="share their leading axes"):
        filt({"gps": z["gps"], "speed": z["speed"][1:]})


@pytest.mark.parametrize("name", ["ekf", "ukf", "pfgpf", "bootstrap"])
@pytest.mark.parametrize("other", [lambda: pf.GaussianObservation(1, 9), IMAGES["distribution"]])
def test_one_of_the_sensors_reads_an_angle(name, other):
    sensors = {"a": other(), "b": pf.GaussianObservation([[1.0, 0]], 0.1, angles=[0])}
    filt = FILTERS[name](with_sensors(sensors), 64)
    z = filt.model.simulate(2, 3, generator=seed())[1]
    turned = filt(z | {"b": z["b"] + 2 * torch.pi}, generator=seed())
    assert_close(turned.mean, filt(z, generator=seed()).mean)


@pytest.mark.parametrize("way", SENSORS)
def test_forecasts_have_the_sensors_shapes(way):
    filt, (z, _) = pf.PFGPF(with_sensors(SENSORS[way]())), readings()
    found = filt.forecast(filt(z).state, 3)
    camera, states = found.observations["camera"], found.states
    assert ("speed" in found.observations) == (way != "with a score") and camera.cov is None
    assert_close(camera.mean, picture(states.mean))
    variances = (PICTURE @ states.cov @ PICTURE.T).diagonal(0, 1, 2) + 9
    assert_close(camera.std.flatten(1), variances.sqrt())


def test_labels_are_left_out_of_a_forecast():
    labels = pf.Observation(lambda x: td.Categorical(logits=x))
    filt = pf.PFGPF(with_sensors({"camera": IMAGES["h"](), "label": labels}))
    assert filt.forecast(filt.initial_state(), 2).observations.keys() == {"camera"}


def test_innovations_of_several_sensors():
    filt, (z, _) = pf.EKF(with_sensors(SENSORS["observations"]())), readings()
    found = filt.innovations(z)
    gps = found.observations["gps"]
    assert_close(gps.mean, found.states.mean)
    assert_close(found.standardised["gps"], (z["gps"] - gps.mean) / gps.std, equal_nan=True)


def closeness(x, z):
    return td.Normal(x, 1.0).log_prob(z).sum(-1)


SCORES = {
    "broadcast": closeness,
    "side by side": lambda x, z: closeness(*torch.cat([x, z], -1).chunk(2, -1)),
    "one axis": lambda x, z: closeness(*torch.stack([x, z], 1).unbind(1)).unsqueeze(1),
}


@weighing
@pytest.mark.parametrize("way", SCORES)
def test_a_score_in_the_place_of_a_distribution(name, way):
    z = torch.tensor([[1.0, 0.5], [NAN, NAN], [-1.0, 2.0]])
    model = with_sensors(pf.LogLikelihood(SCORES[way]))
    assert_exact(name, model, z, exact(z, torch.eye(2), torch.eye(2)))


def test_a_score_gets_its_data_once_and_as_they_were_given():
    seen = []

    def score(x, z, u):
        seen.append((z["label"].dtype, z["frame"].shape[1:], u.shape[1:]))
        return x.log_softmax(-1).take_along_dim(z["label"].unsqueeze(-1), -1)[..., 0]

    z = {"label": torch.ones(2, 3, dtype=torch.long), "frame": torch.zeros(2, 3, 4, 4)}
    found = pf.PFGPF(with_sensors(pf.LogLikelihood(score)))(z, torch.zeros(3, 5))
    assert set(seen) == {(torch.long, (1, 4, 4), (1, 5))}
    assert (found.mean[:, -1, 1] > found.mean[:, -1, 0]).all()


def test_what_a_score_cannot_do():
    model = with_sensors(pf.LogLikelihood(closeness))
    with pytest.raises(TypeError, match="no distribution"):
        model.simulate(2)
    with pytest.raises(TypeError, match="use PFGPF"):
        pf.EKF(model)(torch.ones(1, 2))
    with pytest.raises(pf.FilterError, match="partly missing"):
        pf.PFGPF(model)([[1.0, NAN]])
    with pytest.raises(ValueError, match="one number for each state"):
        pf.PFGPF(with_sensors(pf.LogLikelihood(lambda x, z: x * z)))([[1.0, 1.0]])
    found = pf.PFGPF(model).forecast(pf.PFGPF(model).initial_state(), 1)
    assert found.observations is None and found.states.mean.tolist() == [[0.45, 0]]


def test_a_missing_observation_cannot_spoil_a_scores_gradient():
    weight = nn.Parameter(torch.ones(2))
    model = with_sensors(pf.LogLikelihood(lambda x, z: closeness(weight * x, z / z.sum(-1, True))))
    pf.PFGPF(model)(torch.tensor([[[1.0, 2.0]], [[NAN, NAN]]])).log_likelihood.sum().backward()
    assert weight.grad.isfinite().all() and weight.grad.any()


def on_any_axes(fn):
    return lambda *args: fn(*(v.flatten(0, 1) for v in args)).unflatten(0, args[0].shape[:2])


@every_filter
def test_modules_that_take_one_batch_axis(name):
    cell = nn.GRUCell(1, 4)
    decoder = nn.Sequential(nn.Unflatten(1, (1, 2, 2)), nn.ConvTranspose2d(1, 1, 2))
    parts, u = (lambda x, u: cell(u, x), decoder), torch.randn(2, 3, 1)
    found = []
    for f, h in (parts, (on_any_axes(parts[0]), lambda x: on_any_axes(decoder)(x))):
        model = gaussian_model([0.0] * 4, f=f, q=0.1, h=h)
        z = model.simulate(3, inputs=u, generator=seed())[1].detach()
        result = FILTERS[name](model, 32)(z, u, generator=seed())
        found.append((z, result.mean, torch.autograd.grad(result.mean.sum(), cell.weight_hh)))
    assert z.shape == (2, 3, 1, 3, 3)
    assert_close(*found)


@pytest.mark.parametrize("joint", [False, True])
def test_distributions_of_one_batch_axis(joint):
    def law(x):
        mean = torch.stack([x[:, 0] + x[:, 1], x[:, 1]], 1)
        return td.MultivariateNormal(mean, torch.eye(2)) if joint else td.Normal(mean, 1.0)

    move = pf.Transition(lambda x: td.Normal(0.9 * x.view(-1, 2), 0.3**0.5))
    model = pf.StateSpaceModel(pf.Gaussian([0.5, 0], 1), move, pf.Observation(law))
    z = torch.tensor([[1.0, NAN], [0.5, 2.0]])
    for name in ("pfgpf", "pfpf", "ekf"):
        assert_exact(name, model, z, exact(z, torch.tensor([[1.0, 1], [0, 1]]), torch.eye(2)))


@every_filter
@pytest.mark.parametrize("h", [lambda: torch.sin, lambda: nn.Tanh(), lambda: pf.NeuralFunction(1)])
def test_a_function_may_ignore_the_inputs(name, h):
    h, found = h(), []
    for given in (h, lambda x, u: h(x)):
        filt = FILTERS[name](gaussian_model(f=lambda x, u: x + u, q=0.1, h=given), 32)
        found.append(filt([0.5, 0.1], [0.3, -0.2], generator=seed()).mean)
    assert_close(*found)


def test_inputs_that_are_images_or_dicts():
    table = nn.Embedding(3, 1)
    u = {"action": torch.randint(3, (2, 5)), "map": torch.randn(2, 5, 1, 2, 2)}
    push = table(u["action"]) + u["map"].mean((2, 3, 4)).unsqueeze(-1)

    def f(x, u):
        return x + table(u["action"]) + nn.functional.avg_pool2d(u["map"], 2).flatten(1)

    filt, plain = pf.EKF(gaussian_model(f=f)), pf.EKF(gaussian_model(f=lambda x, u: x + u))
    z = filt.model.simulate(5, inputs=u, generator=seed())[1]
    assert_close(z, plain.model.simulate(5, inputs=push, generator=seed())[1])
    assert_close(filt(z, u, [5, 3]).mean, plain(z, push, [5, 3]).mean)
    start = filt.initial_state(2)
    first = filt.step(start, z[:, 0], {key: value[:, 0] for key, value in u.items()})
    assert_close(first.mean, plain(z, push).mean[:, 0])
    assert_close(filt.forecast(start, 5, u).states.mean, push.cumsum(1))


@pytest.mark.parametrize("name", ["ekf", "ukf", "pfgpf"])
@pytest.mark.parametrize("full", [False, True])
def test_a_covariance_for_each_step_is_exact(name, full):
    parts, scale = linear_parts(), torch.tensor([0.5, 2.0, 1.0], requires_grad=True)
    r = scale[:, None, None] * (parts["r"] if full else parts["r"].diag().diag())
    z = torch.tensor([[[1.0, 0.5], [NAN, 2.0], [0.0, -1.0]]])
    model = gaussian_model(**parts | {"f": as_callable(parts["f"]), "r": lambda x, u: 1 * u})
    found = FILTERS[name](model, 8)(z, (r if full else r.diagonal(0, 1, 2)).unsqueeze(0))
    total = 0
    for t in range(3):
        (mean, cov), _, term = kalman(z[0, t : t + 1], **parts | {"r": r[t].detach()})
        parts, total = parts | {"mean": mean[0], "cov": cov[0]}, total + term
        assert_close((found.mean[0, t], found.cov[0, t]), (mean[0], cov[0]))
    assert found.log_likelihood.item() == pytest.approx(total)
    assert torch.autograd.grad(found.log_likelihood, scale)[0].all()


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("options", [{}, {"window": 2}, {"horizon": 2}])
def test_dicts_train_as_their_rows_would(own, options):
    noises = [pf.LearnableCovariance(9.0) for _ in range(2)]
    sensors = {"camera": pf.GaussianObservation(picture, noises[0])}
    nested = with_sensors(sensors, lambda x, u: 0.9 * x + u["push"])
    flat = with_sensors(pf.GaussianObservation(PICTURE, noises[1]), lambda x, u: 0.9 * x + u)
    u = torch.randn(4, 6, 2)
    z = nested.simulate(6, inputs={"push": u})[1]["camera"].detach()
    for model, given, inputs in ((nested, {"camera": z}, {"push": u}), (flat, z.flatten(2), u)):
        data = SequenceData(given, inputs, fractions=(1, 0, 0), segment=3)
        data = DataLoader([{"z": given, "inputs": inputs}], None) if own else data
        trainer(max_epochs=2).fit(FilterModule(pf.EKF(model), seed=0, **options), data)
    assert noises[0]() != 9
    assert_close(noises[0](), noises[1]())


@pytest.mark.slow
def test_ragged_films_and_a_maximum():
    model = with_sensors(pf.GaussianObservation(picture, pf.LearnableCovariance(1.0)))
    z = with_sensors(IMAGES["h"]()).simulate(20, 4, generator=seed())[1]
    batch = next(iter(SequenceData([z[0, :5], z[1]]).predict_dataloader()))
    found = FilterModule(pf.EKF(model)).predict_step(batch, 0)["log_likelihood"]
    assert_close(found, pf.EKF(model)(z[:2], lengths=[5, 20]).log_likelihood)
    ((value, error),) = maximum_likelihood(pf.EKF(model), z).values.values()
    assert abs(value - 9) < 4 * error < 2


@pytest.mark.parametrize("keeps", [False, True])
def test_networks_may_keep_the_callers_autocast(keeps):
    torch.set_default_dtype(torch.float32)
    decoder, seen = nn.Linear(2, 8), set()
    decoder.register_forward_hook(lambda _, args, value: seen.add((args[0].dtype, value.dtype)))
    sensors = pf.Observation(lambda x: td.Bernoulli(logits=decoder(x)))
    move = pf.GaussianTransition(as_callable([[0.9, 0.123456], [0, 1]]), 0.3)
    filt = pf.PFGPF(pf.StateSpaceModel(pf.Gaussian([1, 1], 1), move, sensors, autocast=keeps))
    z = torch.tensor([[NAN] * 8, [1.0] * 8])
    expected = filt(z, generator=seed())
    seen.clear()
    with torch.autocast("cpu", torch.bfloat16):
        found = filt(z, generator=seed())
    assert seen == {(torch.float32, torch.bfloat16 if keeps else torch.float32)}
    assert torch.equal(found.mean[0], expected.mean[0]) and found.cov.dtype == torch.float32
    assert_close(found.mean, expected.mean, atol=0.03, rtol=0)
    slopes = [torch.autograd.grad(v.log_likelihood, decoder.bias)[0] for v in (found, expected)]
    assert_close(*slopes, atol=0.03, rtol=0)


def hiding():
    network = nn.Linear(1, 1)
    return pf.EKF(gaussian_model(f=lambda x: network(x), q=pf.LearnableCovariance(1.0))), network


def own_loop(filt, weights):
    optimizer = torch.optim.Adam(weights)
    for _ in range(3):
        optimizer.zero_grad()
        filt([1.0, 2.0]).log_likelihood.neg().backward()
        optimizer.step()


FITS = {
    "loop": lambda filt: own_loop(filt, filt.parameters()),
    "module": lambda filt: trainer(max_epochs=2).fit(
        FilterModule(filt), SequenceData(torch.ones(4, 2, 1))
    ),
    "maximum": lambda filt: maximum_likelihood(filt, 3 * torch.randn(30, generator=seed())),
}


def test_in_a_loop_of_the_users_own_hidden_parameters_are_named_once():
    with pytest.warns(pf.FilterWarning, match="2 numbers.*`f`.*not being trained") as caught:
        FITS["loop"](hiding()[0])
    assert sum("not being trained" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("fit", ["module", "maximum"])
@pytest.mark.parametrize(
    ("parts", "is_stale"),
    [
        (lambda phi: {"f": lambda x: phi * x}, False),
        (lambda phi: {"cov": lambda: 1 / (1 - phi**2)}, False),
        (lambda phi: {"f": phi.detach().requires_grad_()}, False),
        (lambda phi: {"f": phi, "cov": 1 / (1 - phi**2)}, True),
        (lambda phi: {"f": phi, "h": partial(torch.mul, other=phi.exp())}, True),
    ],
)
def test_a_fit_refuses_a_parameter_that_it_would_leave_behind(fit, parts, is_stale):
    given = {"cov": 1.0, "f": 0.5, "h": 1.0} | parts(nn.Parameter(torch.tensor(0.3)))
    model = pf.StateSpaceModel(
        pf.Gaussian(0, given["cov"]),
        pf.GaussianTransition(given["f"], pf.LearnableCovariance(1.0)),
        pf.GaussianObservation(given["h"], 1.0),
    )
    before = [weight.detach().clone() for weight in model.parameters()]
    with pytest.raises(ValueError, match="computed from.* once" if is_stale else "leave them"):
        FITS[fit](pf.PFGPF(model))
    assert_close([*model.parameters()], before)


@pytest.mark.filterwarnings("error:.*not being trained")
@pytest.mark.parametrize("fit", FITS)
def test_parameters_that_are_trained_or_frozen_are_not(fit):
    (filt, network), (frozen, other), (owned, third) = hiding(), hiding(), hiding()
    filt.model.network, before = network, network.bias.item()
    other.requires_grad_(False)
    FITS[fit](filt)
    FITS[fit](frozen)
    own_loop(owned, [*owned.parameters(), *third.parameters()])
    assert network.bias.item() != before
