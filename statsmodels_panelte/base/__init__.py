"""The Model and Results bases, and the inference that all methods share."""
