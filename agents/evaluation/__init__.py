"""Controllers side by side, against their bounds."""
