"""The shield and its monitor, with no Gymnasium."""
