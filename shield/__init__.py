"""Proven lower bounds on success, and shields under which any agent keeps them."""

from shield import verify
from shield.certification.certificate import Certificate, load
from shield.certification.certify import certify, maximum
from shield.core.alerts import GuaranteeWarning
from shield.export.folder import export_c
from shield.narrowing.narrow import narrow
from shield.runtime.shield import Shield
from shield.wrappers.make import make, make_vec
from shield.wrappers.single import ShieldWrapper
from shield.wrappers.vector import VectorShieldWrapper

__all__ = [
    "Certificate",
    "GuaranteeWarning",
    "Shield",
    "ShieldWrapper",
    "VectorShieldWrapper",
    "certify",
    "export_c",
    "load",
    "make",
    "make_vec",
    "maximum",
    "narrow",
    "verify",
]
