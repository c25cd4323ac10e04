"""The base classes of models, and the machinery that turns their weights into site tensors."""
