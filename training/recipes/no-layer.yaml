# The network and the run of prior.yaml, without the closed-form layer. Add --data.folders.
model:
  network:
    class_path: training.ablation.WithoutLayer
trainer:
  max_epochs: 12
  gradient_clip_val: 1.0
  default_root_dir: results/no-layer
