"""DART's observation sequences, in ASCII and in binary."""

from jaxobs.io._formats._dart._read import DART, OLD_DART
from jaxobs.io._formats._dart._rewrite import rewrite_dart

__all__ = ["DART", "OLD_DART", "rewrite_dart"]
