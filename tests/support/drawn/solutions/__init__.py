"""Exact solutions, in the conventions of the manual. None imports torch or torchtrg.

A solution for ln Z per site is called as `ln_z(shape, fine, **arguments)`, with the arguments of
the model's constructor. Its couplings and its result are `Jet`s. Whatever it truncates, it
truncates earlier unless `fine`, so that the two results show its error.
"""
