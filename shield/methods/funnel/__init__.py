"""Safety, goals and obstacles with no grid: an input passes if a plan from it passes a check."""
