"""Reference controllers."""
