backend: cufinufft
