"""The run folder: writing it, continuing it and opening it."""
