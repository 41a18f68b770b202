# The paper's sensor network on a 32 x 32 grid, by the local flow filter.
#   torchpfgpf simulate --config field --output counts.csv
#   torchpfgpf filter --config field counts.csv
format_version: 1
model:
  class_path: SensorNetwork
  init_args: {grid_size: 32}
filter:
  class_path: LocalFlowFilter
  init_args: {num_members: 60, radius: 3.0}
simulation: {num_steps: 20}
