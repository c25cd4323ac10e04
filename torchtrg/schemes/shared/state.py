"""The state and the record, at the path of earlier releases."""

from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.protocol import Iteration, Record, Step
