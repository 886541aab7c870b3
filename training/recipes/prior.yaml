# The shipped "prior". Add --data.folders.
model:
  network:
    class_path: fsr_torch.PriorNet
trainer:
  max_epochs: 12
  gradient_clip_val: 1.0
  default_root_dir: results/prior
