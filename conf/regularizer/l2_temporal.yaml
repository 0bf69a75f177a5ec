# The paper's objective: total variation in space, squared differences in time.
temporal: l2
spatial: 5.0e-4
cardiac: 0.02
respiratory: 0.02
