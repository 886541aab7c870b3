# The shipped "light", from two processes of one thread each. It needs no data.
model:
  compiled: true
data:
  seed: 1
trainer:
  max_epochs: 29
  devices: 2
  precision: bf16-mixed
  gradient_clip_val: 1.0
  default_root_dir: results/light
