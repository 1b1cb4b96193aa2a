"""Monte Carlo studies. Run them with ``python -m studies``."""
