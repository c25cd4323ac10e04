"""`Scheme` and `Run`, at the path of earlier releases."""

from abc import ABCMeta

from torchtrg.schemes.blocking.base import BlockingScheme
from torchtrg.schemes.protocol import BaseScheme, Run


class Scheme(BlockingScheme, metaclass=ABCMeta):
    """The older name of `BlockingScheme`. Every scheme counts as an instance of it."""

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        return (cls is Scheme and issubclass(other, BaseScheme)) or NotImplemented
