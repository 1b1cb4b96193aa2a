"""Random effects by feasible GLS, and the regression of Mundlak (1978)."""
