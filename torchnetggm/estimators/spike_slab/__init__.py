"""The network spike-and-slab as an estimator: its settings, its run and its findings."""
