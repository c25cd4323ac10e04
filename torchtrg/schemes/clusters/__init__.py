"""The cluster expansion about self-consistent messages.

| file | job |
|---|---|
| inputs, sites | a site as a short sum of products over the spin's states, or as a whole tensor |
| cell | which directions are alike, and which alternate between two sublattices |
| boxes, blocks | the boxes of an order; their contraction by halving, each distinct block once |
| starts, messages | the phases of belief propagation; the messages along its slow modes |
| link_states | which states a link keeps at each order |
| expansion | the sum over the boxes, its stationary point, and its derivatives |
| series, phases | one more order for all phases; which of them holds |
"""
