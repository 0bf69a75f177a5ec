"""The stages of a run, between a raw scan and a folder of results."""
