"""The weighted graphical lasso and GOLAZO: batched, certified and differentiable.

A call goes straight down these modules:

- `interface` broadcasts the arguments, after `checks` has refused what has no solution;
- `gradient` ties the answer into autograd;
- `batching` cuts the batch into chunks, and `problem` turns each into bounds on the covariance;
- `components` splits a chunk into independent blocks;
- `head_start` gets close on a CPU, with the compiled kernel in `sweeps` and `column`;
- `newton` finishes, along steps from `direction` and `hessian`, until `certificate` is content.
"""

from torchnetggm.glasso.interface import golazo, graphical_lasso
from torchnetggm.glasso.solution import Solution

__all__ = ["Solution", "golazo", "graphical_lasso"]
