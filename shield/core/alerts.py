"""The warning that the package gives."""


class GuaranteeWarning(UserWarning):
    """Less is promised than the caller may think, or an assumption of the proof looks broken."""
