"""Our samplers beside the paper's parameterisation in NumPyro."""
