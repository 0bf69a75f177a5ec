"""``recon train``: the epochs, and the folder that keeps them."""
