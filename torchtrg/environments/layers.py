"""The operator from one layer of a cubic lattice to the next, and a PEPS for it to act on.

The operator is symmetric, so its largest eigenvalue is the maximum of <A|T|A> / <A|A>. Both are
planes of tensors: the sandwich and the norm. A state A has the axes (time link, left, up, right,
down), and the symmetry of the layer. Where the time link is complex, as with a chemical potential,
so is A, and its bonds need no metric of signs.

```text
            conj(A)  bra              A spin s joins the time links of the ket and the bra, and has
               | conj(time)           half of a link, an arm, towards each of its four neighbours.
    arm --- weights[s] --- arm        Without the spin and its arms, this is the norm.
               | time
               A     ket
```

The constants were set by hand, and are checked by the benchmarks `cubic` and `currents`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtrg.environments.belief import Messages, propagated
from torchtrg.environments.corners import Environment
from torchtrg.environments.planes import Layers, Plane, Whole, pick
from torchtrg.environments.sweeps import resized
from torchtrg.environments.unit_cell import UnitCell
from torchtrg.linalg import solvers

# Belief propagation's symmetric state is taken after this many iterations and one more. Later it
# would be lost to round-off, where it is unstable.
_SYMMETRIC_ITERATIONS = 3
# The iterations that follow. With fewer, a weak order is still far from its fixed point.
_MOST_ITERATIONS = 496
# Starts whose ln Z differ by less than the first are one phase. The second is round-off, and must
# lie below the effect of the symmetry-breaking field.
_SAME_VALUE, _ROUND_OFF = 1e-8, 2e-14
# Each phase costs an optimisation at the smallest bond dimension.
_MOST_PHASES = 3
# The least probability that a cut gives a spin's state, so that none is lost for good.
_RAREST = 1e-12
# The share of a new bond state. Less is slow to grow, and more spoils the state it starts from.
_NEW_WEIGHT = 0.03


@dataclass(frozen=True)
class Layer:
    """weights: of each state s of a spin. arms: as in `Layers`, and real in value.

    time: (s, state). The time link from s to s' weighs sum conj(time[s]) time[s'].
    """

    weights: Tensor
    time: Tensor
    arms: Tensor

    @property
    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.weights, self.time, self.arms

    @property
    def cell(self) -> UnitCell:
        return UnitCell(turns=len(self.arms))

    def planes(self, state: Tensor) -> tuple[Plane, Plane]:
        """The sandwich and the norm."""
        ket = torch.tensordot(self.time, state, 1)
        sandwich = Layers(ket * self.weights.view(-1, 1, 1, 1, 1), ket.conj(), self.arms.to(ket))
        pair = torch.einsum("slurd,sLURD->lLuUrRdD", state, state.conj())
        return sandwich, Whole(pair.reshape([state.shape[-1] ** 2] * 4))

    def symmetric(self, state: Tensor) -> Tensor:
        """The part of a state that the layer's mirrors, and any turns it has, leave alone."""
        state = (state + state.transpose(1, 3)) / 2
        state = (state + state.transpose(2, 4)) / 2
        return (state + state.movedim(1, -1)) / 2 if len(self.arms) == 1 else state

    def fresh_environments(self, state: Tensor, odds: Tensor) -> tuple[Environment, ...]:
        """For both planes: a boundary with the first state of every bond, and spins of these odds.

        Where layers are hardly coupled, only that boundary tells the sandwich which order to take.
        """
        boundaries = [state.new_zeros(len(self.cell), *plane.link) for plane in self.planes(state)]
        above = [(turn + 1) % len(self.arms) for _, _, turn in self.cell.views]
        boundaries[0][:, :, 0] = pick(odds.to(self.arms) @ self.arms, above)
        boundaries[1][:, 0, 0] = 1
        return tuple(Environment.of_boundary(self.cell, boundary) for boundary in boundaries)

    def widened(self, state: Tensor, odds: Tensor, size: int) -> tuple[Tensor, float]:
        """T times a state, with bonds cut to `size`; and the largest share that a bond drops.

        New bond states of zero would stay zero, since it takes two sites to use one. `odds` are
        the probabilities of the spin's states, by which the cut weighs them.
        """
        ket = torch.tensordot(self.time, state, 1) * self.weights.view(-1, 1, 1, 1, 1)
        arms = self.arms.expand(2, -1, -1)
        overlaps = arms @ arms.mT
        frames, losses = [], []
        for nu in range(len(self.arms)):
            rest = (self.time.conj() @ self.time.mT) * overlaps[nu] * overlaps[1 - nu] ** 2
            open_leg = ket.movedim(1 + nu, 1).flatten(2)
            norms = open_leg.abs().square().sum((1, 2)) * (rest * overlaps[nu]).diagonal().real
            shares = (odds.clamp_min(_RAREST) / norms).sqrt().nan_to_num(0, 0, 0)
            open_leg = open_leg * shares.view(-1, 1, 1)
            bonds = torch.einsum("slx,tLx,st->sltL", open_leg, open_leg.conj(), rest).real
            gram = torch.einsum("sc,sltL,tC->clCL", arms[nu], bonds, arms[nu]).flatten(2)
            weights, vectors = solvers.eigh(gram.flatten(0, 1))
            frame = resized(vectors, size).view(-1, state.shape[-1], size)
            frames.append(torch.einsum("sc,cln->sln", arms[nu], frame).to(ket))
            losses.append(float(weights[size:].sum() / weights.sum()))
        for frame in (frames * 4)[:4]:
            ket = torch.einsum("slurd,sln->surdn", ket, frame)
        wide = self.symmetric(torch.tensordot(self.time.mH, ket, 1))
        return wide / wide.norm(), max(losses)

    def padded(self, state: Tensor) -> Tensor:
        """The same state, with one more on each bond that is random and weighs little."""
        size = state.shape[-1]
        for axis in range(1, 5):
            state = resized(state, size + 1, axis)
        random = torch.Generator().manual_seed(size)
        noise = torch.randn(state.shape, generator=random, dtype=state.dtype, device="cpu")
        noise[:, :size, :size, :size, :size] = 0
        return state + _NEW_WEIGHT * state.norm() * self.symmetric(noise.to(state) / noise.norm())

    def product_states(self) -> list[tuple[Tensor, Tensor]]:
        """The phases of belief propagation, best first, and then its most symmetric one.

        Each is a state with bonds of size 1, and the probabilities of the spin's states.
        """
        count = len(self.weights)
        starts = torch.eye(count, count + 1, dtype=self.time.dtype, device=self.time.device)
        starts[:, -1] = 1
        roots = [*self.arms.expand(2, -1, -1).to(self.time), self.time]
        messages = [root.mH @ (self.weights[:, None] * starts) for root in roots]

        def fields(messages: Messages) -> list[Tensor]:
            return [root @ message for root, message in zip(roots, messages, strict=True)]

        def update(messages: Messages) -> Messages:
            incoming = fields(messages)
            return [root.mH @ self._cavity(incoming, nu) for nu, root in enumerate(roots)]

        early, _ = propagated(update, messages, _SYMMETRIC_ITERATIONS, damped=False)
        messages, _ = propagated(update, early, 1, damped=False)
        symmetric = messages[-1][:, -1], self._probabilities(fields(early))[:, -1]
        messages, _ = propagated(update, messages, _MOST_ITERATIONS, damped=False)
        incoming = fields(messages)
        values = (self._cavity(incoming, 0) * incoming[0]).sum(0).abs().log()
        values = values.nan_to_num(-torch.inf, None, -torch.inf)
        found: list[tuple[Tensor, Tensor]] = []
        while len(found) < _MOST_PHASES and (best := values.max()) > -torch.inf:
            # Of the states that a symmetry relates, always the same one, unless a field chooses.
            place = int((values >= best - _ROUND_OFF).nonzero()[0])
            found.append((messages[-1][:, place], self._probabilities(incoming)[:, place]))
            values = torch.where(values < best - _SAME_VALUE, values, -torch.inf)
        return [(vector.view(-1, 1, 1, 1, 1), odds) for vector, odds in (*found, symmetric)]

    def _cavity(self, fields: list[Tensor], nu: int) -> Tensor:
        """The cavity field: all the messages into a spin, but the one from ahead along nu."""
        others = [field.abs().square() for other, field in enumerate(fields) if other != nu]
        return self.weights[:, None] * fields[nu] * others[0] * others[1]

    def _probabilities(self, fields: list[Tensor]) -> Tensor:
        belief = (self._cavity(fields, 2) * fields[2].conj()).real
        return belief / belief.sum(0)
