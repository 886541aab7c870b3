# The shipped inspector. Add --data.folders '[gb82, kodak, cid22, clic, t91]'.
# A second run followed, with --model.weights FILE --model.lr 2e-3 --data.seed 2 --trainer.max_epochs 20.
data:
  patch_size: 224
  batch_size: 12
  steps_per_epoch: 500
  zooms: [1.0, 1.0, 0.75]
  drawn: 0.05
  cache_mb: 2000
  seed: 1
trainer:
  max_epochs: 22
  precision: bf16-mixed
  gradient_clip_val: 1.0
  default_root_dir: results/inspector
