"""What the data is: legs with charges, the tensors on them, and a lattice's site."""
