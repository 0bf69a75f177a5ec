backend: finufft
