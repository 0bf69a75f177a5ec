# The paper's objective with its published weights.
temporal: l2
spatial: 1.0e-4
cardiac: 0.5
respiratory: 0.5
