# The third run of the shipped "unrolled". Add --data.folders, and give --model.network the weights of the second.
model:
  network: unrolled
  lr: 7.0e-4
data:
  degradations:
    scales: [1, 2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 4, 4, 4] # ×4 has the most to gain
    resize: 0.3
  patch_size: 84
  batch_size: 7
  seed: 2
trainer:
  max_epochs: 30
  gradient_clip_val: 1.0
  default_root_dir: results/unrolled-finish
