"""`spectrum`: the levels of the transfer matrix of a periodic slice, with their quantum numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchtrg import notebook
from torchtrg.diagnostics import report, warn
from torchtrg.measure.slices.blocks import check_size
from torchtrg.measure.slices.levels import RESOLVED, Slice
from torchtrg.models.shared.inputs import ModelLike, tensors_of
from torchtrg.schemes.protocol import BaseScheme, Record
from torchtrg.schemes.protocol.diagnostics import of_cuts
from torchtrg.tensors.autodiff import variation, without_derivatives

# A level is trusted below this drift, which as a rule exceeds its error. Set by hand, and checked
# by the benchmark `spectra`.
_TRUSTED_DRIFT = 0.02
# A measured spin is trusted this close to one that the ring allows; halfway to the next is 1/2.
_TRUSTED_SPIN = 0.25
# A gap is flagged if fewer states move it by this share. Set by hand, on the Ising model.
_DOUBTFUL_GAP = 0.1
_SHOWN_LEVELS = 12


@dataclass(frozen=True)
class Spectrum:
    """The transfer matrix, along time, of a periodic slice.

    Each value is a 0-d tensor, or a 1-d one with an entry for each level, from the lowest up. The
    levels are counted from the vacuum: the lowest state without a twist, or for fermions the lowest
    antiperiodic one. `momenta`, `spins`, `drift` and `trusted` take further runs, which are made
    when you first ask for them.

    Attributes:
        size: The width of the slice, in sites.
        duration: The number of time slices that the matrix spans.
        eigenvalues: Its eigenvalues over that of the vacuum, by falling modulus. Those below
            round-off, or far below the weight that a step discarded, are left out.
        gu_wen: (tr t)^2 / tr t^2 for the matrix t of one cubic block: the number of ground states
            away from a transition, and the same on every scale at one.
        record: The steps that made the block.
    """

    size: int
    duration: int
    eigenvalues: Tensor
    gu_wen: Tensor
    record: Record
    _slice: Slice = field(repr=False, compare=False)

    @staticmethod
    def of(own: Slice) -> Spectrum:
        eigenvalues, real = own.in_order(own.levels), own.like.dtype
        eigenvalues = eigenvalues.to(real.to_complex() if eigenvalues.is_complex() else real)
        return Spectrum(own.size, own.duration, eigenvalues, own.gu_wen, own.record, own)

    @property
    def dim(self) -> int:
        """The model's number of dimensions."""
        return self._slice.site.dim

    @property
    def energies(self) -> Tensor:
        """The levels above the vacuum, per time slice."""
        return -self.eigenvalues.abs().log() / self.duration + 0.0

    @property
    def charges(self) -> Tensor:
        """The charge that flows forward in time: any whole number for U(1), and 0 to N - 1 for Z_N.

        It is 0 for a model without charges. Modulo 2, it is the parity of fermions.
        """
        levels = self._slice.levels.items()
        charges = {q: torch.full_like(values, q, dtype=torch.int64) for q, values in levels}
        return self._slice.in_order(charges)

    @property
    def vacuum_charge(self) -> int:
        """As a rule 0; but size / 2 for the six-vertex model, and more at a finite density."""
        return self._slice.vacuum.charge

    @property
    def spins(self) -> Tensor:
        """The conformal spins, momentum * size / 2 pi. A ValueError unless in two dimensions.

        They are whole numbers, but for what a twist adds. That of a level which is not `trusted`
        may be wrong, or NaN.
        """
        self._check_plane("momenta and spins")
        return self._slice.of_labels("spin")

    @property
    def momenta(self) -> Tensor:
        """The momenta along the slice, within (-pi, pi]. A ValueError unless in two dimensions."""
        return self.spins * (2 * math.pi / self.size)

    @property
    def mass_gap(self) -> Tensor:
        """From the lowest level to the next, at this twist. An ArithmeticError if not resolved.

        In an ordered phase it is the tunnelling between the ground states, and not a mass.
        """
        if len(self.eigenvalues) < 2 or self.eigenvalues[1].abs() < self.record.discarded:
            raise ArithmeticError(
                f"a slice of size {self.size} is so much wider than the correlation length that "
                "the first excited state is not resolved; use a smaller size or more states"
            )
        gap, coarser = self.energies[1] - self.energies[0], self._slice.coarser
        if coarser and len(others := Spectrum.of(coarser).energies) > 1:
            other, least = float(others[1] - others[0]), 1 / self.size
            if abs(other - float(gap)) > _DOUBTFUL_GAP * max(float(gap), least):
                warn(
                    "drift",
                    f"the mass gap is {float(gap):.4g}, but {other:.4g} with fewer states: on a "
                    "slice far wider than the correlation length, truncation makes false levels",
                    "use a smaller size, or raise the bond dimension",
                )
        return gap

    @property
    def correlation_length(self) -> Tensor:
        """1 / `mass_gap`. An ArithmeticError if the ground state is degenerate."""
        if (gap := self.mass_gap) * self.duration < RESOLVED * torch.finfo(self.gu_wen.dtype).eps:
            raise ArithmeticError(
                "the ground state is degenerate, as in an ordered phase; take the correlation "
                "length from the first of `energies` above the ground states"
            )
        return 1 / gap

    @property
    def velocity(self) -> Tensor:
        """Energy over momentum at a critical point: 1 on an isotropic square lattice.

        A ValueError unless in two dimensions.
        """
        self._check_plane("a velocity")
        if self._slice.is_frustrated:
            warn(
                "frustrated_ring",
                f"the period of the order, or of the density, does not fit {self.size} sites, so "
                "the lowest state is not the vacuum, and the velocity, the scaling dimensions and "
                "the central charge are not the theory's",
                "use `energies`, or a site tensor that holds one whole period",
            )
        return self._slice.like.new_tensor(self._slice.velocity)

    @property
    def scaling_dimensions(self) -> Tensor:
        """Energy * size / (2 pi `velocity`). A ValueError unless in two dimensions."""
        self._check_plane("scaling dimensions")
        return self.energies * self.size / (2 * math.pi * self.velocity)

    @property
    def central_charge(self) -> Tensor:
        """From the vacuum's energy at this size and at half. A ValueError unless in a plane."""
        self._check_plane("a central charge")
        # The eigenvalues refuse a derivative, and pass that on.
        return self._slice.casimir / self.velocity + variation(self.eigenvalues[0].real)

    @cached_property
    def narrower(self) -> Spectrum | None:
        """The spectrum at half the size, from the same run; None at a size of 2."""
        return Spectrum.of(self._slice.narrower) if self._slice.narrower else None

    @property
    def drift(self) -> Tensor:
        """Each level's relative change with a smaller bond dimension, plus that from half the size.

        The second is the change of its energy or of its scaling dimension, whichever is less. So a
        mass is steady too. The drift is infinite for a level that those runs do not resolve.
        """
        return self._slice.drift.to(self._slice.like)

    @property
    def trusted(self) -> Tensor:
        """Whether a level's `drift` is below 2%, and in two dimensions its spin is clear."""
        is_steady = self.drift < _TRUSTED_DRIFT
        if self.dim != 2:
            return is_steady
        return is_steady & (self._slice.of_labels("distance") < _TRUSTED_SPIN)

    def written(self, levels: int) -> tuple[list[str], list[list[str]]]:
        """The header and the rows of a table of the lowest levels."""
        columns = {name: getattr(self, name)[:levels].tolist() for name in self.columns}
        columns["trusted"] = ["yes" if holds else "no" for holds in columns["trusted"]]
        formats = {"charges": "d", "spins": ".4g", "drift": ".1e", "trusted": "s"}
        cells = ([format(x, formats.get(n, ".6f")) for x in own] for n, own in columns.items())
        rows = enumerate(zip(*cells, strict=True))
        return ["level", *columns], [[str(level), *row] for level, row in rows]

    @property
    def columns(self) -> list[str]:
        """The attributes that have an entry for each level, in this number of dimensions."""
        conformal = ["scaling_dimensions", "spins", "momenta"] * (self.dim == 2)
        return ["energies", "charges", *conformal, "drift", "trusted"]

    def _repr_html_(self) -> str:
        notes = [f"central charge {self.central_charge:.6f}"] if self.dim == 2 else []
        return notebook.table(*self.written(_SHOWN_LEVELS), notes)

    def _check_plane(self, what: str) -> None:
        if self.dim != 2:
            raise ValueError(f"the transfer matrix gives {what} in two dimensions only")


def spectrum(
    model: ModelLike,
    scheme: BaseScheme,
    size: int,
    *,
    twist: float | Sequence[float] | Tensor | None = None,
) -> Spectrum:
    """Diagonalise the transfer matrix of a periodic slice. The result carries no derivatives.

    Args:
        model: A model or a site tensor.
        scheme: A blocking scheme, such as `HOTRG(32)`.
        size: The number of sites along each side of the slice, a power of two.
        twist: The angle by which the boundary turns a unit charge; above two dimensions, one for
            each direction of space. With `math.pi`, Ising spins and fermions are antiperiodic.

    Raises:
        ValueError: `size` is not a power of two, or the model's charges do not allow the twist.

    Warns:
        AccuracyWarning: The cuts lose too much.
    """
    check_size(size)
    own = Slice.of(model, scheme, size, twist)
    report(of_cuts(own.record, own.blocks[-1].traits.tolerated_loss))
    found, inputs = Spectrum.of(own), tensors_of(model)
    guarded = partial(without_derivatives, "a spectrum", inputs=inputs)
    return replace(found, eigenvalues=guarded(found.eigenvalues), gu_wen=guarded(found.gu_wen))
