"""The paths that particles take through pseudo-time, for looking at."""

import torch
from torch import Generator, Tensor

from .backend.memory import require_memory
from .filters.kalman import EKF
from .flows.flow import LEDH, Flow, checked_flow
from .loop import arguments
from .models.state_space import StateSpaceModel
from .models.values import ArrayLike, as_tensor, positive_int
from .step.control import Control
from .step.faults import Faults
from .step.interface import Step
from .step.likelihood import Likelihood
from .step.parts import Dynamics, Sensors
from .updates import ensemble
from .updates.kalman import kalman_step


def flow_paths(
    model: StateSpaceModel,
    z: ArrayLike,
    inputs: ArrayLike | None,
    generator: Generator | None,
    flow: Flow | None,
    count: int,
) -> tuple[Tensor, Tensor]:
    """The first step's pseudo-times [S + 1], and the particles [S + 1, N, D] at each."""
    flow = checked_flow(flow or LEDH(integrator="euler"))
    size = positive_int(count, "num_particles", most=10**5) * model.state_size
    require_memory(
        8 * size * (flow.num_steps + 10 * model.state_size), model.device, "lower `num_particles`"
    )
    ekf = EKF(model)
    state = ekf.initial_state(1)
    ekf.step(state, z, inputs)  # It raises if anything is wrong with the arguments.
    z = arguments.one_step(as_tensor(z, "z").to(state.mean), 1, "z")
    u = (
        None
        if inputs is None
        else arguments.one_step(as_tensor(inputs, "inputs").to(z), 1, "inputs")
    )
    like, present = state.mean.unsqueeze(1), ~z.isnan().unsqueeze(1)
    sensors = Sensors(model.observation, like, z.unsqueeze(1))
    likelihood = Likelihood(sensors, torch.where(present, z, 0.0), present, u)
    step = Step(Dynamics(model, like), likelihood, generator, None, Faults(), Control())
    _, predictive = kalman_step("ekf", step, state._belief)
    _, before, _ = ensemble.propagate(
        step,
        ensemble.from_prior(model, state._belief, count, generator),
    )
    moved = [
        ensemble.migrate(step, flow, predictive, before, before, until, volumes=False)[0]
        for until in range(1, flow.num_steps + 1)
    ]
    return torch.cat([z.new_zeros(1), flow._pseudo_times(z)]), torch.cat([before, *moved])
