# A network learns the Lorenz-96 dynamics from noisy observations, without the equations.
#   torchpfgpf fit --config lorenz96
format_version: 1
dtype: float32
model:
  class_path: Lorenz96
  init_args:
    state_size: 10
    process_std: 1.0
    learn_noise: true
    dynamics:
      class_path: torchpfgpf.NeuralFunction
      init_args: {state_size: 10, base: 1.0, input_scale: 5.0, output_scale: 1.0}
filter:
  class_path: PFGPF
  init_args: {num_particles: 20, bounded_cost: true}
simulation:
  num_steps: 100
  num_sequences: 1024
  model: {class_path: Lorenz96, init_args: {state_size: 10}}

data: {fractions: [0.94, 0.03, 0.03], batch_size: 64}
training:
  window: 5
  max_grad_norm: 5.0
  optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.01}}
  lr_scheduler: {class_path: torch.optim.lr_scheduler.CosineAnnealingLR, init_args: {T_max: 6}}
trainer: {max_epochs: 6}
