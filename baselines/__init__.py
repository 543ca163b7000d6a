"""What the library is compared with. Nothing here shares stepping code with it."""
