# Table 2 of the paper: torchpfgpf reproduce sensor-network
format_version: 1
experiment:
  model: {class_path: SensorNetwork}
  tracks: 100
  horizons: [10, 30]
  batch_size: 10
rows:
  - name: EDH
    filter: {class_path: FlowFilter, init_args: {num_particles: 200, flow: &edh {class_path: EDH, init_args: {integrator: euler}}}}
    paper_errors: [0.69, 0.62]
    paper_seconds: 0.08
  - name: LEDH
    filter: {class_path: FlowFilter, init_args: {num_particles: 200, flow: &ledh {class_path: LEDH, init_args: {integrator: euler}}}}
    paper_errors: [0.71, 0.64]
    paper_seconds: 10.95
    runs: 10
    batch_size: 1
    quick_runs: 1
    quick_steps: 10
  - name: PFPF (EDH)
    filter: {class_path: PFPF, init_args: {num_particles: 200, kalman: ekf, flow: *edh}}
    paper_errors: [0.98, 1.09]
    paper_seconds: 0.12
  - name: PFPF (LEDH)
    filter: {class_path: PFPF, init_args: {num_particles: 200, kalman: ekf, flow: *ledh}}
    paper_errors: [0.97, 1.08]
    paper_seconds: 22.28
    runs: 10
    batch_size: 1
    quick_runs: 1
    quick_steps: 10
  - name: PFGPF as published
    filter: {class_path: torchpfgpf.PFGPF.as_published, init_args: {num_particles: 200}}
    paper_errors: [0.94, 0.87]
    paper_seconds: 21.01
    runs: 10
    batch_size: 1
    quick_runs: 1
    quick_steps: 10
  - name: PFGPF as published (EDH)
    filter: {class_path: torchpfgpf.PFGPF.as_published, init_args: {num_particles: 200, flow: *edh}}
  - name: PFGPF default (EDH)
    filter: {class_path: PFGPF, init_args: {num_particles: 200, flow: {class_path: EDH, init_args: {num_steps: 30}}}}
  - name: PFGPF default
    filter: {class_path: PFGPF, init_args: {num_particles: 200}}
