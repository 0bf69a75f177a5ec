"""The one owner of each output folder."""
