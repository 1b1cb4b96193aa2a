"""The only code that reads a user's frame: formula and frame in, Panel out."""
