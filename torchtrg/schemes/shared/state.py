"""The state and the record, at the path of earlier releases."""

from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.record import Iteration, Record, Step

__all__ = ["Iteration", "Record", "State", "Step"]
