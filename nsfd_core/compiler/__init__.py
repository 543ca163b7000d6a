"""Typed Python and expressions as machine code, through LLVM. It knows nothing of differential equations."""
