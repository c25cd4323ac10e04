"""What all schemes share: the loop, the state, the boundaries and the checks."""
