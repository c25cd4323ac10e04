"""Schemes that solve an infinite lattice by iterating an environment to its fixed point."""
