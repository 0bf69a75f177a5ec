toeplitz: always
