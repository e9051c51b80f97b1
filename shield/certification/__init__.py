"""From a problem to a certificate, and to and from its file."""
