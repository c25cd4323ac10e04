"""Packed layouts and their indices, against a count of every entry."""

from itertools import product

import numpy as np
import pytest
import torch

from torchtrg.contraction import indices
from torchtrg.contraction.layout import allowed_entries, extent, packed
from torchtrg.contraction.load_balancing import balanced_shares
from torchtrg.contraction.plan import find_program, make_plan
from torchtrg.tensors.legs import reduced

CPU = torch.device("cpu")


def entries(rows, columns, modulus, flux):
    """Each entry as {label: state}: by the rows' charge, then by block, then within the block."""

    def states(axes):
        own = [[(n, q) for n, (q, size) in enumerate(s) for _ in range(size)] for _, s in axes]
        for index in product(*(range(len(axis)) for axis in own)):
            picked = [axis[i] for axis, i in zip(own, index, strict=True)]
            yield reduced(sum(q for _, q in picked), modulus), [n for n, _ in picked], index

    labels, across = [label for label, _ in rows + columns], sorted(states(columns))
    return [
        dict(zip(labels, head + tail, strict=True))
        for q, _, head in sorted(states(rows))
        for p, _, tail in across
        if reduced(q + p + flux, modulus) == 0
    ]


@pytest.mark.parametrize("row_cost", [-(10**6), 10**6], ids=["by rows", "by entries"])
@pytest.mark.parametrize("modulus", [0, 2, 5])
@pytest.mark.parametrize("seed", range(6))
def test_a_gather_finds_every_entry(seed, modulus, row_cost, monkeypatch):
    monkeypatch.setattr(indices, "_ROW_COST", row_cost)
    monkeypatch.setattr(indices, "_ALWAYS_KEPT", 0)
    monkeypatch.setattr(indices, "_requests", lambda *_: iter([0]))  # so that none is kept
    random, unit = np.random.default_rng(seed), 1001 if seed % 2 else 1

    def segments():
        charges = [unit * int(q) for q in random.integers(-1, 2, random.integers(1, 4))]
        return tuple((q, int(random.integers(1, 3))) for q in charges)

    axes = [(label, segments()) for label in range(1, 6)]
    flux = reduced(-sum(own[0][0] for _, own in axes), modulus)
    shuffled, (first, second) = [axes[n] for n in random.permutation(5)], random.integers(0, 6, 2)
    forms = [
        (tuple(order[:cut]), tuple(order[cut:]), modulus, flux)
        for order, cut in ((axes, first), (shuffled, second))
    ]
    (source, target), (old, new) = ([make(*form) for form in forms] for make in (packed, entries))
    assert [old[n] for n in indices.gather_index(source, target, CPU)] == new
    assert allowed_entries((*(own for _, own in axes), ((flux, 1),)), modulus) == len(new)

    dense = torch.empty([extent(own) for _, own in axes])
    strides = {label: dense.stride(label - 1) for label in target.labels}
    places = [sum(entry[label] * stride for label, stride in strides.items()) for entry in new]
    assert indices.gather_index(tuple(strides.values()), target, CPU).tolist() == places


@pytest.mark.parametrize("workers", [2, 3])
def test_shares_hold_every_slice_once_and_equal_work(workers):
    operands, charges = ((1, 2, 3, 4), (-3, 5, 6), (-2, 7, -5, 8), (-4, -8, 9)), (-2, -1, 0, 1, 2)
    program = find_program(operands, (1, 7, 6, 9), (32,) * 9, 2)
    leg = tuple(np.repeat(charges, [1, 5, 12, 5, 1]).tolist())
    plan = make_plan(program, (leg,) * 9, 0, (), (4, 5), 50_000, True)
    shares = balanced_shares(program, plan, plan.slices, workers)
    assert sorted(chunks for share in shares for chunks in share) == sorted(plan.slices)

    def work(chunks):
        (i, down), (j, across) = ((start, extent(segments)) for start, segments in chunks)
        totals = sum(np.ix_(leg, np.negative(leg), leg, leg[i : i + down], leg[j : j + across]))
        return int((totals == 0).sum())

    loads = [sum(map(work, share)) for share in shares]
    assert len(plan.slices) > 9 and max(loads) < 1.05 * min(loads)
