# A cart whose position is measured. Fitting learns both noise levels.
#   torchpfgpf simulate --config linear --output cart.csv
#   torchpfgpf filter --config linear cart.csv --plot cart.png
format_version: 1
model:
  class_path: LinearGaussian
  init_args:
    transition_matrix: [[1.0, 0.1], [0.0, 1.0]]
    transition_cov: [0.001, 0.05]
    observation_matrix: [[1.0, 0.0]]
    observation_cov: 0.25
    learn: [transition_cov, observation_cov]
filter:
  class_path: PFGPF
columns:
  observations: [measured]
  states: [position, velocity]
simulation: {num_steps: 100}
trainer: {max_epochs: 10}
