"""Decompositions with safe derivatives, the choice of rank, and the gauge."""
