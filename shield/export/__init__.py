"""A funnel's shield as C: one fixed runtime, in `c/`, and tables that are generated."""
