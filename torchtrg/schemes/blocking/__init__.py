"""Schemes that join neighbouring tensors into blocks, step by step, until one block is left."""
