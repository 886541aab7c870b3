# The shipped inspector. Add --data.folders '[gb82, kodak, cid22, clic, t91]'.
# Three more runs followed, each from the last one's --model.weights, with the next --data.seed and a --model.lr
# of 2e-3 to 2.5e-3: 56,000 steps in all. The earlier runs had less grain, and no originals with a past.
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
