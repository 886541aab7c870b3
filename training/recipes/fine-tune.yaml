# Adapt the shipped "unrolled" to your own pictures and degradations. Add --data.folders.
model:
  network: unrolled
trainer:
  max_epochs: 4
  gradient_clip_val: 1.0
  default_root_dir: results/fine-tune
