"""Proofs made of proofs."""
