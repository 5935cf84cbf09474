"""From bytes in any usual encoding to UTF-8, and from that to blocks of whole lines."""

import codecs
import logging
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files.sources import Source
from streamseg_connectors.limits import MAX_ROW_BYTES, MAX_SKIP_BYTES

log = logging.getLogger(__name__)

# UTF-32 comes first, since its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The five bytes that Windows-1252 leaves undefined stand for themselves, as they do on Windows.
_WINDOWS = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)
}


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return _WINDOWS[error.object[error.start]], error.start + 1


codecs.register_error("streamseg.windows", _as_windows)


def utf8_blocks(source: Source) -> Iterator[bytes]:
    """The text as valid UTF-8 with no mark, in which every line ends with a line feed alone."""
    encoding = _wide_encoding(source.head)
    if encoding:
        return _line_feeds(_transcoded(source, encoding))
    if source.head.count(0) > max(len(source.head) // 2, 16):
        raise UnusableInputError(f"{source.name}: not a text file")
    return _repaired(source.name, _line_feeds(source.blocks))


def line_blocks(name: str, blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Blocks that end with a line. Of a line that is too long, little more than the limit stays."""
    rest, skipped = b"", 0
    for block in blocks:
        end = block.rfind(b"\n") + 1
        if end:
            yield b"".join((rest, memoryview(block)[:end]))
            rest, skipped = block[end:], 0
        elif len(rest) <= MAX_ROW_BYTES:
            rest += block
        elif (skipped := skipped + len(block)) > MAX_SKIP_BYTES:
            raise UnusableInputError(
                f"{name}: a line has not ended after {MAX_SKIP_BYTES >> 20} MiB, "
                f"and the limit is {MAX_ROW_BYTES >> 20} MiB: is this the right file?"
            )
    if rest:
        yield rest + b"\n"


def line_ends(block: bytes) -> NDArray[np.int64]:
    """The position of each line feed."""
    return np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte beside each ASCII character.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _transcoded(source: Source, encoding: str) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(source.blocks, encoding):
            yield text.encode()
    except UnicodeError as error:
        reason = getattr(error, "reason", error)
        raise UnusableInputError(f"{source.name}: damaged {encoding.upper()}: {reason}") from None


def _line_feeds(blocks: Iterable[bytes]) -> Iterator[bytes]:
    after_return = False
    for block in blocks:
        rest = block.removeprefix(b"\n") if after_return else block
        after_return = block.endswith(b"\r")
        if b"\r" in rest:
            rest = rest.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield rest


def _repaired(name: str, blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Each byte that is no part of a UTF-8 character is read as Windows-1252.

    That reads a file that is all in Windows-1252, and costs a file with one stray byte nothing.
    """
    rest, line, warned = b"", 1, False
    for block in _then_empty(blocks):
        data, rest = rest + block, b""
        if not data.isascii():
            try:
                _, used = codecs.utf_8_decode(data, "strict", not block)
                data, rest = data[:used], data[used:]
            except UnicodeDecodeError as error:
                if not warned:
                    _warn_of_encoding(name, line + data.count(b"\n", 0, error.start))
                    warned = True
                text, used = codecs.utf_8_decode(data, "streamseg.windows", not block)
                data, rest = text.encode(), data[used:]
            # Files that were joined end to end keep their marks.
            data = data.replace(codecs.BOM_UTF8, b"")
        line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
        yield data


def _then_empty(blocks: Iterable[bytes]) -> Iterator[bytes]:
    yield from filter(None, blocks)
    yield b""


def _warn_of_encoding(name: str, line: int) -> None:
    log.warning(
        "%s line %d: bytes that are not UTF-8 are read as Windows-1252. "
        "If the file has another encoding, convert it to UTF-8 first.",
        name,
        line,
    )
