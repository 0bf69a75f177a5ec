"""A scan's trajectory: read or computed, in known units, and the image grid that follows from it."""
