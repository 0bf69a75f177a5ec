# @package _global_
# For recon train: what made weights_file=recon:denoiser.
simulation:
  matrix: 64
  fov_mm: 190
  coils: 12
  grid_refinement: 1.5
  cardiac_frames: 16
  breath_mm: 10
regularizer:
  spatial: 2.5e-4
  cardiac: 5.0e-3
  respiratory: 6.0e-4
weighting:
  respiratory_l2: 0.05
training:
  model: denoiser
  body: textured
  subjects: [1, 2, 3]
  noise: [0.005]
  sampling_ratio: [0.045, 0.075]
  iterations: 0
  patch: [null, null, 28, 28, 28]
  patches: 8
  epochs: 6
  augment: true
  clip: 0.3
loss:
  _target_: recon.learning.HeldOutLoss
optimizer:
  lr: 3.0e-3
schedule:
  _target_: torch.optim.lr_scheduler.CosineAnnealingLR
  T_max: ${training.epochs}
