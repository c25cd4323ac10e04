"""Tensor algebra: charged tensors, their contraction, and differentiable decompositions."""
