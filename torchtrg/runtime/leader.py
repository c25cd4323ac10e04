"""Which of `torchrun`'s processes prints and writes files. This does not import torch."""

import os


def is_leader() -> bool:
    return os.environ.get("RANK", "0") == "0"
