"""Many training runs, on this machine or on a Dask cluster."""

from agents.sweeps.combinations import sweep

__all__ = ["sweep"]
