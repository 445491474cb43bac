"""Bytes to text, however an editor, a shell or an instrument saved them."""

import codecs
import re
import warnings

from physid.errors import DataError, OptionError, PhysidWarning

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode_text(raw: bytes, source: str, encoding: str | None = None, *, damaged: bool = False) -> str:
    """The text of a file, without byte-order marks and with every line ending in a line feed.

    A byte-order mark decides the encoding, else `encoding`, else UTF-16 or UTF-8 if the bytes are that. What remains
    is read as Windows-1252, with a warning if another code page might be meant. `source` names the file in messages.
    A zero byte is an error, unless the text may be `damaged`: then it becomes a replacement character.
    """
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError, ValueError):
            raise OptionError(f"Unknown encoding {encoding!r}. Try 'utf-8', 'cp1252' or 'shift_jis'.") from None
    encoding = _marked_encoding(raw) or encoding or _unmarked_utf16(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(f"{source} is not valid {encoding} ({error}). Save it as UTF-8.") from None
        text = _from_code_page(raw, source)
    # Loggers pad with zeros, DOS ends with Ctrl-Z, and files joined end to end keep their marks.
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if damaged:
        return text.replace("\0", "\ufffd")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"{source} is not text, or is damaged: line {line} holds a zero byte. Save it again as UTF-8.")
    return text


def is_in_code_page(raw: bytes) -> bool:
    """Whether `decode_text` has to guess what the characters beyond ASCII are."""
    try:
        raw.decode(_marked_encoding(raw) or _unmarked_utf16(raw) or "utf-8")
    except UnicodeError:
        return True
    return False


def _marked_encoding(raw: bytes) -> str | None:
    return next((name for mark, name in _MARKS if raw.startswith(mark)), None)


def _unmarked_utf16(raw: bytes) -> str | None:
    head = raw[:1024]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_code_page(raw: bytes, source: str) -> str:
    text = raw.decode("cp1252", errors="replace")
    # The signs of units sit at the same places in the Windows code pages.
    if "\0" not in text and (doubtful := re.search(r"[^\x00-\x7f°µ±²³·]", text)):
        line = text.count("\n", 0, doubtful.start()) + 1
        word = text[max(doubtful.start() - 10, 0) : doubtful.end() + 10]
        warnings.warn(
            f"{source} is not UTF-8 and was read as Windows-1252, so line {line} holds {word!r}. If that is wrong, "
            "save the file as UTF-8, or name a data file's code page in `encoding`.",
            PhysidWarning,
            stacklevel=3,
        )
    return text
