# The shipped "unrolled". Add --data.folders '[t91, gb82, kodak, cid22, clic, t91, kodak, kodak]'.
model:
  network:
    class_path: fsr_torch.UnrolledADMM
    init_args:
      blocks: [1, 2]
      memory: true
      keep_flat: true
  lr: 1.0e-3
  weight_decay: 0.05
  flat: 0.01
  floor: 5.0e-4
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
  steps_per_epoch: 1000
  zooms: [1.0, 1.0, 0.75]
  drawn: 0.04
  cache_mb: 2000
  seed: 1
trainer:
  max_epochs: 22
  accumulate_grad_batches: 4
  gradient_clip_val: 1.0
  default_root_dir: results/unrolled
