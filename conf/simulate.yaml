# Every key and its default is in recon.simulation.SimulationSettings.
defaults:
  - simulate_schema
  - _self_
