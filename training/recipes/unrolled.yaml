# The first run of the shipped "unrolled". Add --data.folders.
model:
  network:
    class_path: fsr_torch.UnrolledADMM
trainer:
  max_epochs: 40
  gradient_clip_val: 1.0
  default_root_dir: results/unrolled
