"""NUTS for the spike-and-slab. Pyro and Numba are imported when a chain starts."""

from torchnetggm.spike_slab.nuts.choice import choose_form, suits_nuts
from torchnetggm.spike_slab.nuts.kernel import NutsKernel

__all__ = ["NutsKernel", "choose_form", "suits_nuts"]
