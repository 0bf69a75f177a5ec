"""Where frames live and are worked on: stores, frame sets, processes and compiled kernels."""

from recon.runtime.caches import place_caches

# numba looks for its cache as soon as a compiled function is defined, so this must come before any of them.
place_caches()
