"""Which of `torchrun`'s processes speaks and writes. It needs no torch to tell."""

import os


def is_leader() -> bool:
    return os.environ.get("RANK", "0") == "0"
