# The shipped "jpeg". Add --data.folders '[t91, gb82, kodak, cid22, clic, kodak]'.
data:
  patch_size: 64
  batch_size: 16
  steps_per_epoch: 1000
  zooms: [0.5, 0.5, 0.5, 0.33, 0.75, 1.0]
  drawn: 0.03
  cache_mb: 2000
  seed: 1
trainer:
  max_epochs: 14
  precision: bf16-mixed
  gradient_clip_val: 1.0
  default_root_dir: results/jpeg
