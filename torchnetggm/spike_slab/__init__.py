"""The network spike-and-slab: its prior, its samplers and its posterior."""
