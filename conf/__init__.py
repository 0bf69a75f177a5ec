"""Hydra configuration files, installed as ``recon.conf``."""
