"""What proves this peer's user to a server, and keeping it out of everything else."""

import base64
import re
from dataclasses import dataclass
from functools import cached_property

from httpx2 import URL

from .urls import name_of, pairs_of, value_of, with_pairs

MIN_TELLING_CHARACTERS = 8
"""A shorter secret may occur in data by chance, so there it counts only under its own name."""

_SECRET_NAME = re.compile(
    r".*(token|secret|password|passwd|signature|credentials?)"
    r"|(.*(api|app|auth|access|subscription|licen[cs]e|user|[-_.]))?key"
    r"|auth|authorization|jwt|sig|pwd?|pass|tk|ticket|user(name)?|app[-_]?(id|code)"
)
_PUNCTUATIONS = ((r"\?", r"&amp;|&|\\u0026", r"=|\\u003[dD]"), ("%3[fF]", "%26", "%3[dD]"))
"""What opens, parts and assigns in a query: of a link, and of a link inside another's query."""


@dataclass(frozen=True, repr=False)
class Credentials:
    headers: tuple[tuple[str, str], ...] = ()
    pairs: tuple[str, ...] = ()
    """Each `name=value`, encoded for a query string."""
    login: tuple[str, str] | None = None
    """The user and password for basic authentication."""

    def __bool__(self) -> bool:
        return bool(self.headers or self.pairs or self.login)

    def over(self, other: "Credentials") -> "Credentials":
        """Both, with these deciding where they differ."""
        headers = {name.lower() for name, _ in self.all_headers()}
        names = set(map(name_of, self.pairs))
        return Credentials(
            self.headers + tuple(each for each in other.headers if each[0].lower() not in headers),
            self.pairs + tuple(pair for pair in other.pairs if name_of(pair) not in names),
            self.login if "authorization" in headers else other.login,
        )

    def all_headers(self) -> list[tuple[str, str]]:
        if self.login is None:
            return list(self.headers)
        basic = base64.b64encode(":".join(self.login).encode()).decode()
        return [*self.headers, ("Authorization", f"Basic {basic}")]

    def hidden_in(self, text: str) -> str:
        """For messages and logs."""
        for secret in self._secrets:
            text = re.sub(_however_written(secret), "...", text)
        return text

    def removed_from(self, body: bytes) -> bytes:
        """Servers copy a request's key into the links of features, which other peers will read."""
        for secret in self._secrets:
            # Nobody escapes letters and digits, and this test is far quicker than the pattern.
            if max(re.split(r"[^A-Za-z0-9]", secret), key=len).encode() not in body:
                continue
            own = [re.escape(name_of(pair)) for pair in self.pairs if value_of(pair) == secret]
            names = (
                [*own, r"(?:[\w.$-]|%24){1,64}"] if len(secret) >= MIN_TELLING_CHARACTERS else own
            )
            for opens, parts, assigns in _PUNCTUATIONS if names else ():
                pair = rf"(?i:{'|'.join(names)})(?:{assigns}){_however_written(secret)}"
                pattern = rf"({opens}|{parts}){pair}(?:({parts})|(?![\w%.~+-]))"
                body = re.sub(pattern.encode(), lambda found: found[1] if found[2] else b"", body)
        return body

    @cached_property
    def _secrets(self) -> list[str]:
        """Longest first, since one may hold another."""
        values = [value for _, value in self.all_headers()]
        found = [*values, *(value.rpartition(" ")[2] for value in values)]
        found += map(value_of, self.pairs)
        if self.login:
            found.append(self.login[1] or self.login[0])  # Some services take a key as the user.
        return sorted(filter(None, dict.fromkeys(found)), key=len, reverse=True)


NO_CREDENTIALS = Credentials()


def split_credentials(url: URL) -> tuple[URL, Credentials]:
    """The URL that others may see, and what was taken out of it."""
    secret = tuple(pair for pair in pairs_of(url) if _SECRET_NAME.fullmatch(name_of(pair)))
    public = with_pairs(url, [pair for pair in pairs_of(url) if pair not in secret])
    login = (url.username, url.password) if url.userinfo else None
    return public.copy_with(userinfo=b""), Credentials((), secret, login)


def _however_written(secret: str) -> str:
    """A pattern for the text as it is, percent-encoded once or twice, or escaped in JSON."""

    def spellings(character: str) -> str:
        if character.isascii() and character.isalnum():
            return character
        percent = "".join(f"%(?:25)?{byte:02x}" for byte in character.encode())
        # A plus in a URL reads as a space, though its writer may have meant a plus.
        plus = r"|\+|%2b" if character == " " else ""
        return rf"(?i:{percent}|\\u{ord(character):04x}|\\?{re.escape(character)}{plus})"

    return "".join(map(spellings, secret))
