"""Load balancing: dividing the slices of a contraction among threads or processes.

The shares depend on the plan alone, and not on who finishes first, so every run adds in one order.
"""

from collections.abc import Sequence

from torchtrg.contraction.layout import allowed_entries, opposite
from torchtrg.contraction.plan import Chunk, Plan
from torchtrg.contraction.program import Program

Slices = Sequence[tuple[Chunk, ...]]


def balanced_shares(program: Program, plan: Plan, slices: Slices, workers: int) -> Sequence[Slices]:
    """The slices of each worker, in shares of about equal work.

    Charges make slices very unequal. So they are taken from the largest down, and each goes to the
    worker with the least work so far. Every other share runs backwards, so that two threads do not
    build the same index at once.
    """
    if workers == 1:
        return [slices]
    largest = max(program.values, key=len)
    indices = sorted(largest, key=lambda i: abs(i) in plan.sliced)  # so that counts are cached
    whole = {label: chunks[0] for label, chunks in plan.chunks.items()}

    def size(chunks: tuple[Chunk, ...]) -> int:
        """The entries of the largest value that conserve charge within this slice."""
        own = whole | dict(zip(plan.sliced, chunks, strict=True))
        axes = tuple(own[i][1] if i > 0 else opposite(own[-i][1]) for i in indices)
        return 1 + allowed_entries(axes, plan.modulus)

    sizes, loads = list(map(size, slices)), [0] * workers
    shares: list[list[int]] = [[] for _ in loads]
    for number in sorted(range(len(slices)), key=sizes.__getitem__, reverse=True):
        lightest = loads.index(min(loads))
        loads[lightest] += sizes[number]
        shares[lightest].append(number)
    ordered = (sorted(share, reverse=worker % 2 == 1) for worker, share in enumerate(shares))
    return [[slices[number] for number in share] for share in ordered]
