"""The parts of an environment, each against its plain twin."""

import pytest
import torch
from helpers import close, rand

from torchtrg.environments.corners import Environment
from torchtrg.environments.momentum import converged
from torchtrg.environments.planes import Layers, Whole
from torchtrg.environments.sweeps import Limit
from torchtrg.environments.unit_cell import UnitCell
from torchtrg.linalg.implicit import gmres, quadratic

CELLS = [
    *(UnitCell(turns=turns) for turns in (1, 2, 4)),
    *(UnitCell(2, 1, 1, turns) for turns in (1, 2, 4)),
    UnitCell(2, 2),
    UnitCell(3, 1, 1),
    UnitCell(3, 2),
]


@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_a_cells_tables_are_those_of_the_general_cell(cell):
    general = UnitCell(6, 6)
    among = general.indices_in(cell)
    assert [cell.following[view] for view in cell.preceding] == list(range(len(cell)))
    for name in ("turned", "unturned", "left", "above", "following", "preceding", "facing"):
        table = getattr(cell, name)
        assert [among[view] for view in getattr(general, name)] == [table[view] for view in among]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_layers_act_as_their_whole_tensor(dtype):
    ket, bra = rand(2, 3, 2, 2, 2, 2, dtype=dtype)
    arms, cell = rand(2, 3, 2, dtype=dtype), UnitCell()
    whole = torch.einsum("sa,sb,sc,se,slurd,sLURD->alLbuUcrRedD", *arms, *arms, ket, bra)
    boundary = rand(4, 2, 4, dtype=dtype)
    values = []
    for plane in (Layers(ket, bra, arms), Whole(whole.reshape(8, 8, 8, 8))):
        start = Environment.of_boundary(cell, boundary.view(4, *plane.link))
        values.append(converged(start, plane, Limit(6), 1e-13, 50)[0].kappa(plane))
    assert values[0].item() == close(values[1], rel=1e-11)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gmres_solves_a_map_that_is_only_real_linear(dtype):
    first, second = rand(2, 100, 100, dtype=dtype) / 100

    def matrix(x):
        return x - first @ x + second @ x.conj()

    solution, residual = gmres(matrix, target := rand(100, dtype=dtype), 1e-12, 300)
    assert residual < 1e-12
    assert torch.allclose(matrix(solution), target, rtol=0, atol=1e-11)


def test_a_quadratic_has_the_hessian_that_it_is_given_and_asks_for_each_product_once():
    matrix, calls = rand(3, 3), []
    matrix = matrix + matrix.T

    def function(x):
        return quadratic(lambda parts: calls.append(parts) or [matrix @ parts[0]], [x])

    assert torch.allclose(torch.autograd.functional.hessian(function, rand(3)), matrix)
    assert len(calls) == 3
    assert torch.allclose(torch.func.hessian(function)(rand(3)), matrix)
