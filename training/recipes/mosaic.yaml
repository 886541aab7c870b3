# The shipped "mosaic", from "unrolled". Add --data.folders '[t91, t91, gb82, kodak, cid22, clic, kodak, kodak]'.
model:
  network: unrolled
  lr: 1.0e-3
  weight_decay: 0.02
  floor: 2.0e-4
data:
  degradations:
    mosaic: 1.0
    scales: [1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 3]
    resize: 0.7
    filters: [bicubic, bicubic, bicubic, box, gaussian]
    kernels: [gaussian, gaussian, anisotropic]
    kernel_size: 11
    sigma: [0.4, 2.0]
    noise: 0.05
    noisy: 0.4
    jpeg: 0.4
    raw: 0.12
    frames: [1, 1, 1, 1, 1, 1, 1, 4, 8, 8]
  patch_size: 64
  batch_size: 8
  steps_per_epoch: 500
  validation_batches: 12
  zooms: [1.0, 1.0, 0.75]
  drawn: 0.03
  cache_mb: 2000
  seed: 1
trainer:
  max_epochs: 20
  gradient_clip_val: 1.0
  default_root_dir: results/mosaic
