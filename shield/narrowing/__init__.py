"""From a log of one plant to narrower ranges that still hold its parameters."""
