"""From Hydra overrides and stored configurations to typed settings."""
