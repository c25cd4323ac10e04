"""Frames as parameters, to be optimised for the whole network."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchtrg.diagnostics import warn
from torchtrg.linalg.eigen import Frame
from torchtrg.linalg.rank import Cut, noise_floor
from torchtrg.tensors.autodiff import bare_list, is_tracked
from torchtrg.tensors.legs import Leg
from torchtrg.tensors.site import Site
from torchtrg.truncators.base import Truncator
from torchtrg.truncators.frames import cut_by, orthonormalized, symmetric_part
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Frames


class _TrainedFrame(nn.Module):
    """The span of start + shift * scale, where `scale` evens out the curvature of ln Z."""

    start: Tensor
    scale: Tensor
    numbers: Tensor

    def __init__(self, start: Tensor, scale: Tensor, numbers: Tensor) -> None:
        super().__init__()
        with torch.inference_mode(False):  # or they could never be trained
            for name, buffer in (("start", start), ("scale", scale), ("numbers", numbers)):
                self.register_buffer(name, buffer.clone(memory_format=torch.contiguous_format))
            self.shift = nn.Parameter(torch.zeros_like(self.start))

    def forward(self, tensor: Modes, mode: int) -> Frame:
        space = tensor.space(mode)
        charges, parities = bare_list(self.numbers)
        leg = Leg.of(charges, space.legs[0].modulus, parities)
        sectors = {(sector.charge, sector.parity) for sector in space.sectors()}
        if len(space) != len(self.start) or not sectors >= set(zip(charges, parities, strict=True)):
            raise ValueError(
                "these frames were made for another model, shape or blocking order; "
                "make a new Trainable() for each"
            )
        columns = (self.start + self.shift * self.scale).to(tensor.device)
        like, matrix = Frame(columns, leg, Cut(len(leg))), symmetric_part(space, columns, leg)
        frame = orthonormalized(tensor, mode, matrix, like)
        return replace(frame, cut=cut_by(tensor, mode, frame.matrix))


class Trainable(Truncator):
    """Frames that are `nn.Parameter`s, to be trained by maximising ln Z.

    The first run of HOTRG creates them, from SuperQ. They belong to one model, shape and order.

    Raises:
        ValueError: In a run, if the tensor lacks a mirror in some direction, or a side is no power
            of two. Only otherwise can truncation do nothing but lower Z, so that training is sound.

    Warns:
        AccuracyWarning: A coupling is differentiated, which trained frames do not follow.
    """

    anchor: Tensor
    keeps_mirrors = True
    needs_fixed_order = True

    def __init__(self) -> None:
        super().__init__()
        self.steps = nn.ModuleDict()
        # Until there are frames, only this tells where `.to` has moved the module.
        self.register_buffer("anchor", torch.zeros((), device="cpu"), persistent=False)
        self.register_load_state_dict_pre_hook(_create_frames)

    def prepare(self, site: Site, shape: tuple[int, ...]) -> Site:
        if set(site.mirrors) != set(range(site.dim)) or any(side & (side - 1) for side in shape):
            raise ValueError(
                "ln Z bounds the exact value only for a real tensor that is symmetric under every "
                "mirror, on sides that are powers of two, so training could overshoot here; "
                "use SuperQ or ISQ"
            )
        if any(is_tracked(factor.data) for factor in site.factors):
            warn(
                "frozen_frames",
                "trained frames do not follow the couplings, so derivatives in these are those of "
                "the impurity method",
                "use SuperQ for derivatives",
            )
        return site

    def frames(self, tensor: Modes) -> Frames:
        frames = {}
        for b, f in tensor.pairs:
            name = f"step{tensor.step}_mode{b}"
            if name not in self.steps:
                self.steps[name] = _from_superq(tensor, b)
            frames[b] = frames[f] = self.steps[name](tensor, b)
        return frames


def _from_superq(tensor: Modes, mode: int) -> _TrainedFrame:
    gram = tensor.super_gram((mode, mode + 1)).detach()
    frame = tensor.leading(mode, gram)
    weights = (frame.matrix * (gram @ frame.matrix)).sum(0) / gram.trace()
    scale = (2.0**tensor.step / weights.clamp_min(noise_floor(tensor.eps))).sqrt()
    numbers = torch.tensor([frame.leg.charges, frame.leg.parities], device=gram.device)
    return _TrainedFrame(frame.matrix, scale, numbers)


def _create_frames(module: Trainable, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Create the frames that a state dict is about to fill."""
    for key in state:
        name = key.removeprefix(f"{prefix}steps.").removesuffix(".start")
        if key == f"{prefix}steps.{name}.start" and name not in module.steps:
            parts = (
                state[f"{prefix}steps.{name}.{part}"].to(module.anchor.device)
                for part in ("start", "scale", "numbers")
            )
            module.steps[name] = _TrainedFrame(*parts)
