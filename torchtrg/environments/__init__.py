"""The environment of one site in an infinite plane of tensors, and what is computed from it."""
