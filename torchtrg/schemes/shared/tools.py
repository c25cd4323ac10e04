"""`Tools`, at the path of earlier releases."""

from torchtrg.schemes.blocking.tools import Tools
