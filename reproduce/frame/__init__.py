"""What every paper is written with, and the command that runs them."""
