"""The secret that makes a peer a member, in a form that can be read aloud."""

import base64
import binascii
import contextlib
import re
import secrets
import textwrap
import unicodedata
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ...cache.errors import RequestError

_VERSION = 1
_SECRET_BYTES = 17  # with the version and the checksum, 160 bits: 32 symbols and no padding
_SYMBOLS = 32
_GROUP_SYMBOLS = 4
_FINGERPRINT_BYTES = 8

_BASE32 = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
_CROCKFORD = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
_LOOK_ALIKES = str.maketrans("OILU", "011V")  # the letters that the alphabet leaves out

_MAX_SEARCHED_CHARACTERS = 4096
_AMONG_WORDS = re.compile(r"(?<![A-Z0-9])(?=((?:[A-Z0-9]{4}[^A-Z0-9]*){7}[A-Z0-9]{4})(?![A-Z0-9]))")

_REMEDY = "compare it with what 'parcelmesh invite' prints on a member."


class InviteError(RequestError):
    """The text is not an invite."""


@dataclass(frozen=True, slots=True)
class Invite:
    secret: bytes = field(repr=False)

    @classmethod
    def generate(cls) -> "Invite":
        return cls(secrets.token_bytes(_SECRET_BYTES))

    @classmethod
    def parse(cls, text: str) -> "Invite":
        """Words around it are skipped. Errors never repeat the text, which is nearly secret."""
        plain = unicodedata.normalize("NFKC", text).upper().translate(_LOOK_ALIKES)
        for candidate in _AMONG_WORDS.findall(plain[:_MAX_SEARCHED_CHARACTERS]):
            with contextlib.suppress(InviteError):
                return cls._from_symbols(candidate)
        return cls._from_symbols(plain)

    @classmethod
    def _from_symbols(cls, plain: str) -> "Invite":
        symbols = "".join(filter(str.isalnum, plain))
        if len(symbols) != _SYMBOLS:
            raise InviteError(
                f"An invite has {_SYMBOLS} letters and digits, "
                f"but this one has {len(symbols)}; {_REMEDY}"
            )
        if not symbols.isascii():
            raise InviteError(f"The invite has a typo, a letter outside A to Z; {_REMEDY}")
        packed = base64.b32decode(symbols.translate(str.maketrans(_CROCKFORD, _BASE32)))
        body, checksum = packed[:-2], packed[-2:]
        if checksum != _checksum(body):
            raise InviteError(f"The invite has a typo; {_REMEDY}")
        if body[0] != _VERSION:
            raise InviteError(
                "The invite comes from another version of parcelmesh; "
                "install the version that the members run."
            )
        return cls(body[1:])

    def __str__(self) -> str:
        body = bytes([_VERSION]) + self.secret
        symbols = base64.b32encode(body + _checksum(body)).decode()
        spoken = symbols.translate(str.maketrans(_BASE32, _CROCKFORD))
        return "-".join(textwrap.wrap(spoken, _GROUP_SYMBOLS))

    @property
    def fingerprint(self) -> str:
        """Names the overlay in public, and tells nothing of the secret."""
        return self.derive("fingerprint", _FINGERPRINT_BYTES).hex()

    def derive(self, purpose: str, length: int) -> bytes:
        """Bytes that all members share, independent of those for any other purpose."""
        label = f"parcelmesh {_VERSION} {purpose}".encode()
        return HKDF(SHA256(), length, salt=None, info=label).derive(self.secret)


def _checksum(body: bytes) -> bytes:
    # Unlike a short hash, a CRC catches every wrong symbol and every swap of two neighbours.
    return binascii.crc_hqx(body, 0xFFFF).to_bytes(2)
