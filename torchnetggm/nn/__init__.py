"""PyTorch modules: the graphical lasso as a layer, a learnable penalty, and a loss."""

from torchnetggm.nn.layer import GraphicalLasso
from torchnetggm.nn.loss import GaussianNLLLoss
from torchnetggm.nn.penalty import LogLinearPenalty

__all__ = ["GaussianNLLLoss", "GraphicalLasso", "LogLinearPenalty"]
