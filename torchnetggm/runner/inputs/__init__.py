"""From the config's ``data``, ``variables``, ``preprocess`` and ``networks`` to checked input."""

from torchnetggm.runner.inputs.assembly import INPUT_SECTIONS, Inputs, load_inputs

__all__ = ["INPUT_SECTIONS", "Inputs", "load_inputs"]
