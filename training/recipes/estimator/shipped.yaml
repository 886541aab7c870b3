# The blur estimator. Add --data.folders.
model:
  lr: 8.0e-4
data:
  patch_size: 448 # a small patch may be out of focus as a whole, which passes for blur
  batch_size: 7
  validation_batches: 50
trainer:
  max_epochs: 55
  gradient_clip_val: 1.0
  default_root_dir: results/estimator
