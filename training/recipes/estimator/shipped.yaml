# The blur estimator, in as many steps as the shipped one took. Add --data.folders.
model:
  lr: 1.5e-3
trainer:
  max_epochs: 17
  gradient_clip_val: 1.0
  default_root_dir: results/estimator
