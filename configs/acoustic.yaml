# The paper's four acoustic targets. Fitting learns the process noise, starting at the paper's.
#   torchpfgpf simulate --config acoustic --sequences 1 --output sounds.csv
#   torchpfgpf filter --config acoustic sounds.csv
#   torchpfgpf fit --config acoustic
format_version: 1
model:
  class_path: Acoustic
  init_args: {learn: full}
filter:
  class_path: PFGPF
simulation: {num_steps: 40, num_sequences: 40}

data: {fractions: [0.8, 0.2, 0.0], batch_size: 4}
training:
  window: 20
  max_grad_norm: 5.0
  optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
  lr_scheduler: {class_path: torch.optim.lr_scheduler.ExponentialLR, init_args: {gamma: 0.7}}
trainer: {max_epochs: 5}
