"""The name under which the guide to adding a paper imports this check."""

from nsfd_core.analysis.audit.positivity import positivity

__all__ = ["positivity"]
