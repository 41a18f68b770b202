# A robot that ranges to four ultra-wideband anchors; docs/results.md says where the data are from.
#   torchpfgpf filter --config uwb labyrinth.csv
#   torchpfgpf fit --config uwb --data.file labyrinth.csv
format_version: 1
model:
  class_path: RangeOnly
  init_args:
    prior_mean: [1.652055, 2.219178, 3.1]
    prior_variances: [0.1, 0.1, 3.0]
    position_std: 0.02
    heading_std: 0.05
    range_scale: 1.0
    range_bias: 0.0
    range_std: 0.1
    learn: true
filter:
  class_path: PFGPF
  init_args:
    num_particles: 96
    flow: {class_path: EDH, init_args: {num_steps: 2}}
columns:
  observations: [range]
  inputs: [dt, speed, turn_rate, anchor_x, anchor_y]
  states: [x, y, heading]

# Fit on the first half. The true positions enter only the logged error.
data: {split: time, fractions: [0.5, 0.0, 0.5], segment: 64, batch_size: 64}
training:
  window: 16
  max_grad_norm: 5.0
  optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
  lr_scheduler: {class_path: torch.optim.lr_scheduler.ExponentialLR, init_args: {gamma: 0.75}}
trainer: {max_epochs: 6}
