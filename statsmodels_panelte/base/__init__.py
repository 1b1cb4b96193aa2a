"""The Model and Results bases."""
