"""From estimates to a problem: the forward model, terms, scale, first image, and the way back to an image."""
