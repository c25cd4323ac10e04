"""Critical physics from the transfer matrix of a coarse tensor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtrg import checks, scheme_table
from torchtrg.diagnostics import report
from torchtrg.linalg import solvers
from torchtrg.models.shared.inputs import ModelLike, site_of
from torchtrg.runtime.precision import full_precision
from torchtrg.schemes.protocol import BaseScheme, Record, Request, Snapshot
from torchtrg.schemes.protocol.diagnostics import of_cuts
from torchtrg.tensors.site import Boundary

# An eigenvalue must exceed round-off by this factor, and so have four digits. More hides levels.
_RESOLVED = 1e4


@dataclass(frozen=True)
class Spectrum:
    """The transfer matrix, along time, of a periodic slice. All values are 0-d or 1-d tensors.

    Attributes:
        size: The width of the slice, in sites.
        duration: The number of time slices that the matrix spans.
        eigenvalues: Its eigenvalues over the largest, by falling modulus. Those below round-off,
            or below the weight that a step discarded, are left out.
        gu_wen: (tr t)^2 / tr t^2 for the matrix t of one cubic block: the number of ground states
            away from a transition, and the same on every scale at one.
        record: The steps that made the block.
    """

    size: int
    duration: int
    eigenvalues: Tensor
    gu_wen: Tensor
    record: Record
    _casimir: Tensor | None

    @property
    def energies(self) -> Tensor:
        """The levels above the ground state, per time slice, beginning with 0."""
        return -self.eigenvalues.abs().log() / self.duration + 0.0

    @property
    def mass_gap(self) -> Tensor:
        """The first level above the ground state. An ArithmeticError if it is not resolved."""
        if len(self.eigenvalues) < 2:
            raise ArithmeticError(
                f"a slice of size {self.size} is so much wider than the correlation length that "
                "the first excited state is not resolved; use a smaller size or more states"
            )
        return self.energies[1]

    @property
    def correlation_length(self) -> Tensor:
        """1 / `mass_gap`. An ArithmeticError if the ground state is degenerate."""
        if self.mass_gap * self.duration < _RESOLVED * torch.finfo(self.gu_wen.dtype).eps:
            raise ArithmeticError(
                "the ground state is degenerate, as in an ordered phase; take the correlation "
                "length from the first of `energies` above the ground states"
            )
        return 1 / self.mass_gap

    @property
    def scaling_dimensions(self) -> Tensor:
        """Those of an isotropic critical point. A ValueError unless in two dimensions."""
        self._check_plane("scaling dimensions")
        return self.energies * self.size / (2 * math.pi)

    @property
    def central_charge(self) -> Tensor:
        """That of an isotropic critical point. A ValueError unless in two dimensions."""
        return self._check_plane("a central charge")

    def _check_plane(self, what: str) -> Tensor:
        if self._casimir is None:
            raise ValueError(f"the transfer matrix gives {what} in two dimensions only")
        return self._casimir


def spectrum(model: ModelLike, scheme: BaseScheme, size: int) -> Spectrum:
    """Diagonalise the transfer matrix of a periodic slice. The result carries no derivatives.

    Args:
        model: A model or a site tensor.
        scheme: A blocking scheme, such as `HOTRG(32)`.
        size: The number of sites along each side of the slice, a power of two.

    Raises:
        ValueError: `size` is not a power of two.

    Warns:
        AccuracyWarning: The cuts lose too much.
    """
    if checks.whole_number("size", size, least=2) & (size - 1):
        raise ValueError(f"size must be a power of two, not {size}")
    with torch.no_grad():
        site = site_of(model, scheme.bond_dim, scheme.derivative_order)
        if site.boundary is not Boundary.PERIODIC:
            raise ValueError(
                "spectrum needs a plain periodic slice, which fermions and gauge fields in three "
                "dimensions do not have; take a gap from how ln Z depends on the length of time"
            )
        dim = site.dim
        # In a plane two blocks side by side cost less than a step, and spare a truncation.
        block = size // 2 if dim == 2 else size
        *_, last = blocks(model, dim, scheme, block)
        report(of_cuts(last.record, last.traits.tolerated_loss))
        single = transfer_matrix(last)
        values, casimir = _eigenvalues(single), None
        if dim == 2:
            narrow, values = values, _eigenvalues(_side_by_side(last.tensor))
            # ln(eigenvalue) = sites * z + (pi c / 6) duration / width, so z and the norm cancel.
            casimir = 4 / math.pi * (2 * narrow[0].abs().log() - values[0].abs().log())
        values = values / values[0]
        resolved = max(_RESOLVED * torch.finfo(values.dtype).eps, last.record.discarded)
        values = values[values.abs() >= min(resolved, 1)]
        return Spectrum(size, block, values, gu_wen_ratio(single), last.record, casimir)


def blocks(model: ModelLike, dim: int, scheme: BaseScheme, largest: int) -> Iterator[Snapshot]:
    """The flow at its cubic blocks, of side 1, 2, 4, ..., `largest`."""
    shape = (4 * largest,) * dim
    if scheme.traits(shape).transfer_matrix:
        for snapshot in scheme.with_options(request=Request(cubes=True)).flow(model, shape):
            if len(snapshot.record) % dim == 0:
                yield snapshot
                if snapshot.sides[0] == 4:
                    return
    able = scheme_table.titles_having("transfer_matrix")
    raise ValueError(f"{type(scheme).__name__} forms no blocks; use {able}")


def transfer_matrix(block: Snapshot) -> Tensor:
    """That along time, of one block that is periodic in space."""
    assert block.traits.transfer_matrix is not None
    return block.traits.transfer_matrix(block.state)


def gu_wen_ratio(matrix: Tensor) -> Tensor:
    return (matrix.trace() ** 2 / (matrix * matrix.T).sum()).abs()


def _side_by_side(block: Tensor) -> Tensor:
    """The transfer matrix of a ring of two blocks.

    ```text
           |b      |d
      x -- T --u-- T -- x
           |a      |c
    ```
    """
    with full_precision(block.dtype):
        matrix = torch.einsum("xuab,uxcd->acbd", block, block)
    return matrix.flatten(0, 1).flatten(1)


def _eigenvalues(matrix: Tensor) -> Tensor:
    hermitian = torch.allclose(matrix, matrix.mH, rtol=0, atol=torch.finfo(matrix.dtype).eps * 16)
    values = (solvers.eigenvalues if hermitian else solvers.complex_eigenvalues)(matrix)
    return values[values.abs().argsort(descending=True)]
