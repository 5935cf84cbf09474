"""Where the HTTP interface listens, and for whom."""

import ipaddress
import re
from typing import ClassVar, NamedTuple, Self

from pydantic import SecretStr, field_validator, model_validator

from streamseg.settings import Options, option


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]+)):(\d{1,5})", text.strip(), re.ASCII)
        if not match or int(match[3]) > 65_535:
            raise ValueError(f"give HOST:PORT, such as 127.0.0.1:8080 or [::1]:8080, not {text!r}")
        return cls(match[1] or match[2], int(match[3]))

    @property
    def is_loopback(self) -> bool:
        """Any name but localhost counts as public: what it resolves to can change."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class HttpOptions(Options):
    """The HTTP interface's settings."""

    heading: ClassVar[str] = "HTTP"

    listen: str = option("127.0.0.1:8080", "HOST:PORT", "Where to listen; port 0 picks a free one.")
    token: SecretStr | None = option(
        None, "SECRET", "The bearer token that requests must carry. Best set as STREAMSEG_TOKEN."
    )
    allow_anonymous: bool = option(False, "", "Listen beyond loopback without a token.")

    @property
    def address(self) -> Address:
        return Address.parse(self.listen)

    @property
    def secret(self) -> str | None:
        return self.token.get_secret_value() if self.token else None

    @field_validator("listen")
    @classmethod
    def _check_address(cls, text: str) -> str:
        return str(Address.parse(text))

    @field_validator("token")
    @classmethod
    def _check_token(cls, token: SecretStr | None) -> SecretStr | None:
        if token is None:
            return None
        # A secret read from a file often brings its line end along.
        text = token.get_secret_value().strip()
        if not re.fullmatch(r"[!-~]{1,4096}", text):
            raise ValueError("give 1 to 4096 ASCII letters, digits or signs, without spaces")
        return SecretStr(text)

    @model_validator(mode="after")
    def _require_token(self) -> Self:
        if not (self.token or self.allow_anonymous or self.address.is_loopback):
            raise ValueError(
                f"--listen {self.listen} would show users' data to other machines: "
                "set STREAMSEG_TOKEN (or --token), or add --allow-anonymous"
            )
        return self
