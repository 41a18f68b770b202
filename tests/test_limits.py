"""Absurd sizes are refused, under a cap on memory, before any work is done."""

import subprocess
import sys

import pytest

PROGRAM = """
import resource, signal, torch, torchpfgpf as pf
from torchpfgpf.models import *
from torchpfgpf.training import FilterModule

torch.set_num_threads(1)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
model, z, field = Lorenz63(), torch.zeros(2, 3), Lorenz96(40)
ekf, series = pf.EKF(model), torch.randn(400)
calls = """
CALLS = [
    "ekf.forecast(ekf.initial_state(), n)",
    "pf.PFGPF(model).initial_state(n)",
    "model.simulate(n)",
    "model.simulate(10, n)",
    "ekf.sample_paths(z, num_samples=n)",
    *(f"pf.{kind}(model, n)(z)" for kind in ("PFGPF", "GPF", "PFPF", "BootstrapFilter", "PFGSPF")),
    "pf.FlowFilter(model, n)(z)",
    "pf.PFGSPF(model, num_components=n)(z)",
    "pf.PFGPF(model, num_anchors=n)(z)",
    "pf.PFGPF(model, flow=pf.LEDH(n))(z)",
    "pf.LocalFlowFilter(field, n)(torch.zeros(2, 40))",
    "Lorenz96(n)",
    "SensorNetwork(n)",
    "StochasticVolatility(n)",
    "StochasticVolatility(1, n)",
    "Acoustic().draw_prior_means(n)",
    "RangeOnly([0.0] * 3, [0.0] * 3, range_components=n)",
    "pf.NeuralFunction(n)",
    "pf.NeuralFunction(3, hidden_sizes=[n])",
    *(f"pf.SplineProposal(3, 3, {name}=n)" for name in ("hidden_size", "num_layers", "num_bins")),
    "pf.EncoderProposal(3, n)",
    "NeuralSystem(n)",
    "NeuralSystem(2, n)",
    "NeuralSystem.from_data(series, series, state_size=n // 1000)",
    "NeuralSystem.identify(series, series, hidden_size=n // 1000)",
    "FilterModule(ekf, horizon=n)",
]
TRIALS = """
for call in calls:
    for n in (10**8, 10**10, 10**30):
        signal.alarm(60)
        print(call, n, flush=True)
        try:
            eval(call)
        except (ValueError, MemoryError) as error:
            assert "limit" in str(error) or "GiB" in str(error), error
        else:
            raise AssertionError("it was accepted")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it sets a cap as Linux does")
def test_each_size_has_a_limit_and_a_guard():
    run = subprocess.run(
        [sys.executable, "-c", f"{PROGRAM}{CALLS}{TRIALS}"], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout[-200:] + run.stderr[-1500:]
