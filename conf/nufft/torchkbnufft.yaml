backend: torchkbnufft
