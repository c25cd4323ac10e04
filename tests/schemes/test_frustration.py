"""The triangular antiferromagnet at T = 0, whose blocks can cancel to round-off."""

import itertools

import pytest
import torch
from helpers import PLANE, close

from torchtrg import ATRG, HOTRG, TRG, Oblique, SuperQ
from torchtrg.linalg import solvers

WANNIER = 0.3230659


class AsPublished(SuperQ):
    rebalances = False


def ground_states():
    tensor = torch.zeros(4, 4, 4, 4, dtype=torch.float64)
    for a, b, c, d in itertools.product((0, 1), repeat=4):
        tensor[2 * a + d, 2 * b + c, 2 * a + b, 2 * d + c] = not (a == b == c or a == d == c)
    return tensor


@pytest.mark.parametrize("truncator", [SuperQ(), AsPublished(), Oblique()], ids=str)
def test_hotrg(truncator):
    assert HOTRG(16, truncator)(ground_states(), PLANE).item() == close(WANNIER, abs=1.2e-3)


@pytest.mark.allows("heavy_cuts")
@pytest.mark.parametrize(("kind", "tolerance"), [(TRG, 1.5e-3), (ATRG, 5e-3)])
def test_the_schemes_that_split(kind, tolerance):
    assert kind(16)(ground_states(), PLANE).item() == close(WANNIER, abs=tolerance)


def test_a_failed_decomposition_is_worded(monkeypatch):
    def fail(matrix):
        raise torch.linalg.LinAlgError

    monkeypatch.setattr(solvers, "eigh", fail)
    with pytest.raises(ArithmeticError, match="another bond dimension"):
        HOTRG(4)(ground_states(), (8, 8))
