"""Bad input gets an error that names the cause, and where it applies, the sequence and step."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from support import FILTERS, as_callable, every_filter, gaussian_model, seed
from torch import distributions as td

import torchpfgpf as pf

NAN, INF = float("nan"), float("inf")


def spoiled(value, good=0.0):
    data = torch.full((2, 4, 1), good)
    data[1, 2] = value
    return data


FAULTS = {  # Each model goes wrong where its input is 1.
    "`transition` returned NaN": {"f": lambda x, u: x + (0.5 - u).log()},
    "`observation` .* returned NaN": {"h": lambda x, u: x + (0.5 - u).log()},
    "the transition's `cov`": {"q": lambda x, u: 0.5 - u},
    "the observation's `cov`": {"r": lambda x, u: 1 - u},
}


@every_filter
@pytest.mark.parametrize("message", FAULTS)
def test_a_model_that_fails_at_one_step(name, message):
    filt = FILTERS[name](gaussian_model(**{"q": 1.0, **FAULTS[message]}), 32)
    with pytest.raises(pf.FilterError, match=f"sequence 1, step 2 .*{message}"):
        filt(spoiled(0.0), spoiled(1.0))


@every_filter
def test_data_that_are_not_finite(name):
    filt = FILTERS[name](gaussian_model(f=lambda x, u: x + u, q=1.0), 32)
    with pytest.raises(pf.FilterError, match=r"sequence 1, step 2 .*`z` is infinite"):
        filt(spoiled(INF), spoiled(0.0))
    with pytest.raises(pf.FilterError, match=r"sequence 1, step 2 .*`inputs`"):
        filt(spoiled(0.0), spoiled(NAN))
    with pytest.raises(pf.FilterError, match=r"sequence 0, step 0 .*`z` is infinite"):
        filt.step(filt.initial_state(), INF, 0.0)


@pytest.mark.parametrize("name", ["pfgpf", "gpf", "pfgspf", "published", "bootstrap", "pfpf"])
def test_a_count_that_cannot_be(name):
    counts = pf.Observation(lambda x: td.Poisson(x.exp()))
    model = pf.StateSpaceModel(pf.Gaussian(0, 1), pf.GaussianTransition(1, 1), counts)
    with pytest.raises(pf.FilterError, match=r"sequence 1, step 2 .*probability zero"):
        FILTERS[name](model, 32)(spoiled(-1.0))


@pytest.mark.parametrize("law", [td.Poisson, td.Bernoulli])
def test_a_parameter_out_of_range(law):
    model = pf.StateSpaceModel(pf.Gaussian(0, 1), pf.GaussianTransition(1, 1), pf.Observation(law))
    with pytest.raises(pf.FilterError, match=r"`observation` .* returned NaN"):
        pf.PFGPF(model)([0])


def plain(**options):
    return pf.PFGPF(gaussian_model([0, 0], **options))


def joint_model():
    law = pf.Observation(lambda x: td.Dirichlet(x.exp()))
    return pf.StateSpaceModel(pf.Gaussian([0, 0], 1), pf.GaussianTransition(1, 1), law)


def sampled_model():
    return pf.StateSpaceModel(
        pf.Gaussian(0, 1),
        pf.Transition(lambda x: x + torch.randn_like(x)),
        pf.GaussianObservation(1, 1),
    )


Z = torch.zeros(2, 3, 2)
MISTAKES = [
    (lambda: pf.Gaussian([0, 0], [[1, 2], [2, 1]]), "`cov` must be positive semi-definite"),
    (lambda: pf.Gaussian([0, 0], [[1, 0.5], [0, 1]]), "`cov` must be symmetric"),
    (lambda: pf.Gaussian([0, 0], [[1e-12, 1], [1, 1]]), "negative eigenvalue"),
    (lambda: pf.Gaussian([0, 0], [1, -1]), "variance -1"),
    (lambda: pf.Gaussian([0, 0], [1, 1, 1]), r"`cov` has shape \(3,\)"),
    (lambda: pf.Gaussian([NAN], 1), "`mean` holds NaN"),
    (lambda: pf.Gaussian("zero", 1), "`mean` must be an array"),
    (lambda: pf.GaussianObservation(1, [[1, 1], [1, 1]]), "singular"),
    (lambda: pf.GaussianObservation(1, 1, jacobian=torch.sin), "callable `h`"),
    (lambda: pf.LearnableCovariance(0.0), "positive definite"),
    (lambda: pf.LEDH(0), "`num_steps`"),
    (lambda: pf.EDH(integrator="rk4"), "`integrator`"),
    (lambda: pf.PFGPF(gaussian_model(), 1.5), "`num_particles`"),
    (lambda: pf.PFGPF(gaussian_model(), flow="ledh"), "`flow`"),
    (lambda: pf.PFGPF(gaussian_model(), flow=pf.EDH(), num_anchors=8), "`num_anchors`"),
    (lambda: pf.PFGPF(gaussian_model(), gradient="score"), "`gradient`"),
    (lambda: pf.PFPF(gaussian_model(), kalman="enkf"), "`kalman`"),
    (lambda: plain(observed=[2]), "`observed` names coordinate 2"),
    (lambda: plain(observed=[0])(Z), "`observed` leaves out"),
    (lambda: plain(angles=[2])(Z), "`angles` names component 2"),
    (lambda: plain(f=torch.eye(3))(Z), r"`f` has shape \(3, 3\)"),
    (lambda: plain(f=lambda x: x[0])(Z), r"`f` must map"),
    (lambda: plain(f=lambda x: x[..., :1])(Z), "`f` gives 1 coordinates"),
    (lambda: plain(r=[1, 1, 1])(Z), r"`cov` has shape \(3,\)"),
    (lambda: plain(h=torch.sin, jacobian=lambda x: x[..., :1])(Z), "`jacobian` must return"),
    (lambda: plain(f=lambda x, u: x)(Z), "so pass `inputs`"),
    (lambda: plain(f=lambda x: x)(Z, Z), r"must take \(x, u\)"),
    (lambda: plain(f=torch.nn.Linear(2, 2))(Z.float()), "convert one of them"),
    (lambda: plain()(Z, Z), "no callable to read them"),
    (lambda: plain(f=lambda x, u: x)(Z, Z[:, :2]), "`inputs` must have shape"),
    (lambda: plain()(Z[None]), r"each step of `z` has the shape \(3, 2\)"),
    (lambda: plain()(Z[:, :0]), "`z` must have shape"),
    (lambda: plain()(Z, lengths=[1, 4]), "`lengths`"),
    (lambda: plain()(Z, generator=0), "`generator`"),
    (lambda: plain().step(plain().initial_state(3), Z[:, 0]), r"`z` must have shape \(3, n\)"),
    (
        lambda: plain().step(pf.BootstrapFilter(plain().model).initial_state(), Z[0, 0]),
        "another kind",
    ),
    (lambda: pf.EKF(gaussian_model(np.zeros((3, 2))))(Z), "`prior` is for 3 sequences"),
    (lambda: pf.EKF(sampled_model())([0.0]), "can only be sampled"),
    (lambda: pf.PFGPF(joint_model())([[0.5, NAN]]), "partly missing"),
    (lambda: gaussian_model(f=lambda x: (x - 99).log()).simulate(2), "step 0 .*`transition`"),
    (lambda: pf.BootstrapFilter(gaussian_model(), 10**12)([0.0]), "`num_particles`.*limit"),
]


@pytest.mark.parametrize(("call", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_mistake(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()


def test_a_parameter_that_stops_being_a_covariance():
    q = torch.nn.Parameter(torch.eye(2))
    filt = plain(q=q)
    q.data[0, 1] = q.data[1, 0] = 3
    with pytest.raises(pf.FilterError, match="the transition's `cov`"):
        filt(Z)


@pytest.mark.parametrize("name", ["ekf", "ukf", "flow"])
def test_a_filter_that_cannot_see_names_one_that_can(name):
    with pytest.warns(pf.FilterWarning, match="learns nothing. Use PFGPF"):
        blind = FILTERS[name](pf.models.StochasticVolatility(), 32)([3.0])
    with warnings.catch_warnings(action="error"):
        advised = pf.PFGPF(pf.models.StochasticVolatility())([3.0], generator=seed())
        FILTERS[name](gaussian_model(q=1.0, r=lambda x: 1 + x**2), 32)([1.0])
    assert advised.std < 0.7 * blind.std
    labels = pf.Observation(lambda x: td.Categorical(logits=x * torch.arange(3.0)))
    model = pf.StateSpaceModel(pf.Gaussian(0, 1), pf.GaussianTransition(1, 1), labels)
    with pytest.raises(TypeError, match="has none; use PFGPF"):
        FILTERS[name](model, 32)([1.0])


def test_collapse_warns_once_also_online():
    filt = pf.BootstrapFilter(gaussian_model([0] * 12, q=1.0, r=0.5), 40)
    state, generator = filt.initial_state(), seed()
    with pytest.warns(pf.FilterWarning, match=r"step \d+ .*collapsed.*more particles") as caught:
        for _ in range(20):
            state = filt.step(state, state.mean, generator=generator)
    assert len(caught) == 1


@every_filter
def test_a_good_run_is_silent(name):
    model = gaussian_model(f=0.9, q=0.2, h=as_callable(1.0))
    with warnings.catch_warnings(action="error"):
        result = FILTERS[name](model, 200)(
            model.simulate(15, 4, generator=seed())[1], generator=seed(1)
        )
    assert result.mean.isfinite().all()


@pytest.mark.slow
def test_importing_loads_no_heavy_library():
    code = "import sys, torchpfgpf; print({'lightning', 'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
