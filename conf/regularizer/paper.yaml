# The paper's objective with its published weights, which recon/solvers/problem/terms.py holds.
temporal: ${paper:temporal}
spatial: ${paper:spatial}
cardiac: ${paper:cardiac}
respiratory: ${paper:respiratory}
