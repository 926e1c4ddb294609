"""The paper's convergence analysis and degree optimisation."""
