# The shipped blur estimator. Add --data.folders.
model:
  lr: 2.0e-3
trainer:
  max_epochs: 28
  gradient_clip_val: 1.0
  default_root_dir: results/estimator
