"""`Snapshot`, at the path of earlier releases."""

from torchtrg.schemes.protocol import Snapshot
