"""What every method of backup plans shares, whatever its check."""
