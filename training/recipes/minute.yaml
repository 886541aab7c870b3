# About a minute on two cores, on pictures that come with scikit-image.
model:
  network:
    class_path: fsr_torch.UnrolledADMM
    init_args:
      stages: 2
      widths: [24]
      blocks: [2]
  lr: 6.0e-3
data:
  patch_size: 48
  batch_size: 8
  steps_per_epoch: 150
  validation_batches: 8
trainer:
  max_epochs: 3
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  default_root_dir: results/minute
