# Table 1 of the paper: torchpfgpf reproduce acoustic
format_version: 1
experiment:
  model: {class_path: Acoustic}
  tracks: 100
  priors: 5
  horizons: [40]
  batch_size: 10
rows:
  - name: EDH, 100
    filter: {class_path: FlowFilter, init_args: {num_particles: 100, flow: &edh {class_path: EDH, init_args: {integrator: euler}}}}
    paper_errors: [2.53]
    paper_seconds: 0.01
  - name: EDH, 500
    filter: {class_path: FlowFilter, init_args: {num_particles: 500, flow: *edh}}
    paper_errors: [2.61]
    paper_seconds: 0.01
  - name: LEDH, 100
    filter: {class_path: FlowFilter, init_args: {num_particles: 100, flow: &ledh {class_path: LEDH, init_args: {integrator: euler}}, fused: true}}
    paper_errors: [1.77]
    paper_seconds: 0.2
  - name: LEDH, 500
    filter: {class_path: FlowFilter, init_args: {num_particles: 500, flow: *ledh, fused: true}}
    paper_errors: [1.8]
    paper_seconds: 0.8
    quick_runs: 5
  - name: PFPF (EDH), 100
    filter: {class_path: PFPF, init_args: {num_particles: 100, kalman: ekf, flow: *edh}}
    paper_errors: [2.7]
    paper_seconds: 0.01
  - name: PFPF (EDH), 500
    filter: {class_path: PFPF, init_args: {num_particles: 500, kalman: ekf, flow: *edh}}
    paper_errors: [2.63]
    paper_seconds: 0.02
  - name: PFPF (LEDH), 100
    filter: {class_path: PFPF, init_args: {num_particles: 100, kalman: ekf, flow: *ledh, fused: true}}
    paper_errors: [1.25]
    paper_seconds: 0.38
  - name: PFPF (LEDH), 500
    filter: {class_path: PFPF, init_args: {num_particles: 500, kalman: ekf, flow: *ledh, fused: true}}
    paper_errors: [0.76]
    paper_seconds: 1.7
    quick_runs: 5
  - name: PFGPF as published, 100
    filter: {class_path: torchpfgpf.PFGPF.as_published, init_args: {num_particles: 100, fused: true}}
    paper_errors: [1.19]
    paper_seconds: 0.35
  - name: PFGPF as published, 500
    filter: {class_path: torchpfgpf.PFGPF.as_published, init_args: {num_particles: 500, fused: true}}
    paper_errors: [0.73]
    paper_seconds: 1.6
    quick_runs: 5
  - name: PFGPF default, 512
    filter: {class_path: PFGPF, init_args: {num_particles: 512}}
    quick_runs: 20
  - name: PFGSPF, 4 x 256
    filter: {class_path: PFGSPF, init_args: {num_particles: 256}}
    runs: 100
