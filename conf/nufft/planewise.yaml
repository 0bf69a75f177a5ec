backend: planewise
