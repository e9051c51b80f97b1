"""Backup plans, checked on the true equations by linearising along each plan."""
