# Every key is in recon.simulation.SimulationSettings, which has the other defaults.
defaults:
  - simulate_schema
  - _self_

# A torso wider than the field of view, under surface coils. `compact` is a chest that fits it.
body: wide
# It twists, and carries coronary arteries. `smooth` does neither.
heart: deforming
