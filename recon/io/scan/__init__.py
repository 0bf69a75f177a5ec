"""A scan as every reader delivers it, with its geometry, its grids and its density weights."""
