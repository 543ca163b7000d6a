"""The public import path of the positivity check, which reproductions of papers use."""

from nsfd_core.analysis.audit.positivity import positivity

__all__ = ["positivity"]
