"""``recon serve``: scans that arrive as MRD streams are stored, reconstructed and answered."""
