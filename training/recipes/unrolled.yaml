# The shipped "unrolled". Add --data.folders.
model:
  network:
    class_path: fsr_torch.UnrolledADMM
    init_args:
      blocks: [1, 2]
      memory: true
  lr: 1.2e-3
  weight_decay: 0.05
  flat: 0.04
data:
  degradations:
    scales: [1, 2, 2, 2, 2, 2, 2, 2, 3, 3, 3, 3, 3, 3, 3, 4, 4, 4, 4, 4, 4, 4, 4, 4]
    resize: 0.3
    noise: 0.08
    noisy: 0.3
    jpeg: 0.03
    grey: 0.05
    frames: [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 4, 9]
    borders: 0.03
    mistaken: 0.05
    missing: 0.01
  patch_size: 96
  batch_size: 6
  zooms: [1.0, 1.0, 0.75, 0.55]
  drawn: 0.04
  cache_mb: 2000
trainer:
  max_epochs: 33
  gradient_clip_val: 1.0
  default_root_dir: results/unrolled
