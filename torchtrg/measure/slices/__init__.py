"""The transfer matrix of a periodic slice, from the blocks of a scheme."""
