"""The triangular antiferromagnet at T = 0, whose blocks can cancel to round-off."""

import pytest
import torch
from helpers import PLANE, close, frozen_triangles

from torchtrg import ATRG, HOTRG, TRG, Oblique, SuperQ
from torchtrg.linalg import solvers

WANNIER = 0.3230659


class AsPublished(SuperQ):
    rebalances = False


@pytest.mark.parametrize("truncator", [SuperQ(), AsPublished(), Oblique()], ids=str)
@pytest.mark.sampled(3)
def test_hotrg(truncator):
    assert HOTRG(16, truncator)(frozen_triangles(), PLANE).item() == close(WANNIER, abs=1.2e-3)


@pytest.mark.allows("heavy_cuts")
@pytest.mark.parametrize(("kind", "tolerance"), [(TRG, 1.5e-3), (ATRG, 5e-3)])
def test_the_schemes_that_split(kind, tolerance):
    assert kind(16)(frozen_triangles(), PLANE).item() == close(WANNIER, abs=tolerance)


def test_a_failed_decomposition_is_worded(monkeypatch):
    def fail(matrix):
        raise torch.linalg.LinAlgError

    monkeypatch.setattr(solvers, "eigh", fail)
    with pytest.raises(ArithmeticError, match="another bond dimension"):
        HOTRG(4)(frozen_triangles(), (8, 8))
