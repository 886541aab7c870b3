# The second run of the shipped "unrolled". Add --data.folders, and give --model.network the weights of unrolled.yaml.
model:
  network: unrolled
  lr: 1.0e-3
data:
  patch_size: 84 # wide kernels wrap around less
  batch_size: 7
  seed: 1
trainer:
  max_epochs: 36
  gradient_clip_val: 1.0
  default_root_dir: results/unrolled-polish
