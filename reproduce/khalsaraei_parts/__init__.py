"""The parts of `reproduce.khalsaraei`."""
