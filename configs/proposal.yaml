# A learned proposal, on a model where an explicit flow cannot steer.
#   torchpfgpf fit --config proposal
format_version: 1
model:
  class_path: StochasticVolatility
  init_args: {state_size: 2, num_readings: 16, decay: 0.5, variance: 4.0}
filter:
  class_path: PFGPF
  init_args:
    num_particles: 128
    flow: {class_path: EDH, init_args: {num_steps: 1}}
    proposal:
      class_path: SplineProposal
      init_args: {state_size: 2, observation_size: 32}
simulation: {num_steps: 2, num_sequences: 32000}

data: {fractions: [0.98, 0.02, 0.0], batch_size: 32}
training:
  learn: proposal
  max_grad_norm: 1.0
  optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.003}}
  lr_scheduler: {class_path: torch.optim.lr_scheduler.ExponentialLR, init_args: {gamma: 0.3}}
trainer: {max_epochs: 3}
