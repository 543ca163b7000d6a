"""The Model, its flows and events, and the files that it is read from and saved to."""
