"""The protocols that methods implement, and what they share."""
