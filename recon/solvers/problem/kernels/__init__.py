"""The terms' sums and gradients on one frame: in plain torch, and compiled for a CPU and for a device."""
