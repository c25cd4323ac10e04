"""What every scheme has in common, and all that the layers above know of one.

`scheme` has the protocol itself, `traits` what a scheme says of itself, and `error_models` how its
error bars are made.
"""

from torchtrg.schemes.protocol.lattice import Shape, checked_shape
from torchtrg.schemes.protocol.record import Iteration, Progress, Record, Step
from torchtrg.schemes.protocol.scheme import BaseScheme, Request, Run, Snapshot
from torchtrg.schemes.protocol.solution import Solution
from torchtrg.schemes.protocol.state import SITE, RunState
from torchtrg.schemes.protocol.traits import Sizes, Traits
from torchtrg.schemes.protocol.twists import Twist
