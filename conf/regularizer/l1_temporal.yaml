# Total variation in space and time, with the weights of recon.solvers.Regularizer.
temporal: l1
