# The shipped "mosaic", from "unrolled". Add --data.folders '[t91, gb82, kodak, cid22, clic, kodak, kodak]'.
model:
  network: unrolled
  lr: 8.0e-4
  weight_decay: 0.02
  floor: 5.0e-5
data:
  degradations:
    mosaic: 1.0
    scales: [1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 3]
    resize: 0.65
    filters: [bicubic, bicubic, bicubic, box, gaussian]
    kernels: [gaussian, gaussian, anisotropic]
    kernel_size: 11
    sigma: [0.4, 2.0]
    noise: 0.05
    noisy: 0.45
    jpeg: 0.0
    frames: [1, 1, 1, 1, 1, 1, 4, 8, 8]
  patch_size: 72
  batch_size: 8
  steps_per_epoch: 500
  validation_batches: 12
  zooms: [1.0, 1.0, 0.75]
  drawn: 0.03
  cache_mb: 2000
  seed: 1
trainer:
  max_epochs: 8
  gradient_clip_val: 1.0
  default_root_dir: results/mosaic
