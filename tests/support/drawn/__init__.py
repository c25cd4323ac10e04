"""Seeded calls of `converge`, each with the true values, to test its error bars.

solutions/   exact solutions in NumPy and SciPy, which owe nothing to torchtrg
truth        observables from a solution, with their own error
tables       the values in tests/data
families     what is drawn, and how often
cases        `draw(seed)`
scores       `converge` against the truth
"""

from drawn.cases import Case, draw, family_of
from drawn.families import FAMILIES

__all__ = ["FAMILIES", "Case", "draw", "family_of"]
