import gc
import os
import warnings
from collections import Counter

import pytest
import torch

from torchtrg import AccuracyWarning

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_finish():
    """Spare the garbage collector its walks over all of torch, and over each young graph."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is `sampled(n)`, all cases but every n-th are `long`."""
    seen = Counter()
    for item in items:
        if (mark := item.get_closest_marker("sampled")) and not item.get_closest_marker("long"):
            if seen[item.function] % mark.args[0]:
                item.add_marker(pytest.mark.long)
            seen[item.function] += 1


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def out_of_time_beyond(monkeypatch):
    """End `converge` at a size, so that a test does not depend on the machine's speed."""
    from torchtrg.measure.accuracy.trials import Trials

    planned = Trials.next_size

    def limit(largest):
        def next_size(trials, *arguments):
            size = planned(trials, *arguments)
            return min(size, largest) if size and trials.tried < largest else None

        monkeypatch.setattr(Trials, "next_size", next_size)

    return limit


@pytest.fixture
def inner_folds(monkeypatch, always_blocked):
    """Let small contractions fold within their slices; the test fails if none does."""
    from torchtrg.contraction import einsum, plan

    made = []
    monkeypatch.setattr(plan, "SMALLEST_INNER_FOLD", 0)
    monkeypatch.setattr(
        einsum, "make_plan", lambda *given: made.append(plan.make_plan(*given)) or made[-1]
    )
    yield
    assert any(each.inner_fold for each in made)


@pytest.fixture
def always_blocked(monkeypatch):
    """Take small contractions through the blocks and tiles that large ones use."""
    from torchtrg.contraction import plan, products
    from torchtrg.truncators import network

    monkeypatch.setattr(plan, "SMALLEST_BLOCKED", 0)
    monkeypatch.setattr(plan, "TILE_ROWS", 4)
    monkeypatch.setattr(products, "STAIR_ROWS", 4)
    monkeypatch.setattr(network, "SMALLEST_FOLDED", 0)
    plan.make_plan.cache_clear()
    yield
    plan.make_plan.cache_clear()
    products.product.cache_clear()


@pytest.fixture(autouse=True)
def allowed_diagnostics(request):
    """`@pytest.mark.allows(code, ...)` lets these checks fail. Any other warning is an error."""
    allowed = {code for mark in request.node.iter_markers("allows") for code in mark.args}
    if not allowed:
        yield
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        yield
    assert [w.message for w in caught if w.message.diagnostic.code not in allowed] == []
