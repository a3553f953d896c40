"""Find the best vaccination plan for an epidemic model, and show that it holds."""
