import hmac
import random
import re

import pytest

from parcelmesh.bootstrap.meeting.invite import Invite, InviteError

ALPHABET = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
INVITE = Invite(bytes(range(17)))
TEXT = str(INVITE)


def spell(body):
    """The format as documented, bit by bit."""
    crc = 0xFFFF
    for byte in body:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ (0x1021 if crc & 0x8000 else 0)) & 0xFFFF
    number = int.from_bytes(body) << 16 | crc
    return "".join(ALPHABET[number >> shift & 31] for shift in range(155, -1, -5))


def test_invites_are_spelt_as_documented_and_read_back():
    for seed in range(100):
        invite = Invite(random.Random(seed).randbytes(17))
        assert str(invite) == "-".join(re.findall("....", spell(b"\1" + invite.secret))), seed
        assert Invite.parse(str(invite)) == invite, seed


def test_every_bit_of_a_new_secret_varies():
    secrets = [int.from_bytes(Invite.generate().secret) for _ in range(100)]
    assert all({secret >> bit & 1 for secret in secrets} == {0, 1} for bit in range(136))


@pytest.mark.parametrize(
    "typed",
    [
        TEXT.lower(),
        TEXT.replace("-", ""),
        f"  '{TEXT.replace('-', ' ')}'.\r\n",
        "\u201c" + TEXT.replace("-", "\u00a0\u2013\u200b") + "\u201d",
        TEXT.replace("-", "\u2212"),
        TEXT.replace("0", "o").replace("1", "l"),
        TEXT.replace("1", "I").replace("0", "\uff10"),
    ],
)
def test_what_typing_and_chat_programs_do_is_forgiven(typed):
    assert typed != TEXT
    assert Invite.parse(typed) == INVITE


def test_every_wrong_symbol_and_every_swap_is_named_a_typo():
    right = TEXT.replace("-", "")
    slips = {right[:at] + one + right[at + 1 :] for at in range(32) for one in ALPHABET + "Ж"}
    slips |= {right[:at] + right[at + 1] + right[at] + right[at + 2 :] for at in range(31)}
    for slip in sorted(slips - {right}):
        with pytest.raises(InviteError, match="typo"):
            Invite.parse(slip)


@pytest.mark.parametrize(("text", "count"), [("", 0), (TEXT[:-1], 31), (TEXT + "X", 33)])
def test_a_wrong_length_is_counted(text, count):
    with pytest.raises(InviteError, match=f"this one has {count};"):
        Invite.parse(text)


def test_another_version_is_not_called_a_typo():
    with pytest.raises(InviteError, match="another version"):
        Invite.parse(spell(b"\2" + INVITE.secret))


def test_the_fingerprint_is_hkdf_of_the_secret():
    key = hmac.digest(bytes(32), INVITE.secret, "sha256")
    assert INVITE.fingerprint == hmac.digest(key, b"parcelmesh 1 fingerprint\1", "sha256")[:8].hex()


def test_a_logged_invite_shows_no_secret():
    assert repr(INVITE) == "Invite()"


@pytest.mark.parametrize(
    "pasted",
    [
        "\ufeff'{}'\r\n",
        "\u201c{}\u201d.",
        "Invite        {}",
        "Others run: parcelmesh join {} --peer 10.0.0.2:7900",
        "\xff\xfe{}",
    ],
)
def test_what_was_copied_along_does_not_matter(pasted):
    invite = Invite(bytes(range(17)))
    assert Invite.parse(pasted.format(invite)) == invite
