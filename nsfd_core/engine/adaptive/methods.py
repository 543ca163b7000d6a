"""The methods' steps, under one name."""

from nsfd_core.engine.adaptive.embedded import patankar
from nsfd_core.engine.adaptive.explicit import dop853
from nsfd_core.engine.adaptive.method import Method
from nsfd_core.engine.adaptive.rosenbrock import rodas5p

__all__ = ["Method", "dop853", "patankar", "rodas5p"]
