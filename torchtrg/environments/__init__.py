"""The environment of one site in an infinite plane of tensors, and what is computed from it.

| file | job |
|---|---|
| unit_cell | every site and direction of a cell as one batch, so that each formula stands once |
| planes | a site as a whole tensor, or as a ket and a bra that are never joined |
| corners, sweeps, momentum | the environment; one sweep; rounds of sweeps |
| belief, starts | belief propagation, and the phases to try in a plane |
| layers, optimiser | the operator from layer to layer; L-BFGS with the norm's local metric |
| response, state_response | second derivatives through an environment, and through the best state |
| channel | correlators and the correlation length |

A `UnitCell` is any lattice of translations, so a checkerboard has two sites, and the three
sublattices of a triangular lattice have three. `starts` runs belief propagation on the cells of
period two, and on every one that repeats with the user's `cell`. If the best phase that it finds
has no longer period, a wave on the whole cell is a further start. With such a cell, the solver
first gives each start a few steps. It drops those that keep moving and cannot settle in the best
order, since the ln Z of an oscillating run means nothing.
"""
