"""The slack rule: the guard that all proofs by value functions share."""
