"""A digest that tells whether an ID is the patient's, and does not give the ID away."""

import hashlib
import re
import unicodedata


def digest_of_patient(patient_id: str, salt: bytes) -> str | None:
    """``scrypt:SALT:DIGEST``, or None for an ID that is empty or that an anonymiser has crossed out.

    The hash is slow and salted because IDs are short enough to be tried one by one.
    """
    # DICOM pads with spaces, some writers with zero bytes, and some archives change the case.
    plain = unicodedata.normalize("NFKC", patient_id).strip("\0 \t\r\n").casefold()
    if re.fullmatch(r"[x*#?0 _-]*|anonymous|anonymi[sz]ed|unknown", plain):
        return None
    digest = hashlib.scrypt(plain.encode(), salt=salt, n=2**14, r=8, p=1, dklen=16)
    return f"scrypt:{salt.hex()}:{digest.hex()}"


def is_same_patient(patient_id: str, digest: str) -> bool:
    """False also for a digest that is damaged."""
    found = re.fullmatch(r"scrypt:((?:[0-9a-f]{2})+):[0-9a-f]+", digest)
    return found is not None and digest_of_patient(patient_id, bytes.fromhex(found[1])) == digest
