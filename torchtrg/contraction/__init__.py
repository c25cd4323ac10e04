"""One function, `contract`: an einsum that skips zeros, fits in memory, and has all derivatives."""

from torchtrg.contraction.einsum import contract

__all__ = ["contract"]
