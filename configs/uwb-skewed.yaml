# Laid over uwb.yaml: the range error is a learned mixture of Gaussians, with a long right tail.
#   torchpfgpf fit --config uwb --config uwb-skewed --data.file labyrinth.csv
format_version: 1
model:
  init_args: {range_components: 3}
