# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: null
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: run
  enable_autolog_hparams: true
  model_registry: null
model:
  network:
    class_path: fsr_torch.UnrolledADMM
    init_args:
      prior: null
      stages: 2
      dual: true
      checkpointing: false
      widths:
      - 2
      blocks:
      - 1
      memory: true
      keep_flat: true
  lr: 0.002
  weight_decay: 0.1
  flat: 0.0
  floor: 0.0001
data:
  folders: null
  validation: null
  degradations: null
  patch_size: 16
  batch_size: 2
  steps_per_epoch: 2
  validation_batches: 1
  zooms:
  - 1.0
  - 0.75
  - 0.55
  drawn: 0.0
  workers: 0
  cache_mb: 1000
  seed: 0
ckpt_path: null
weights_only: null
