"""The first lines of a text, from which its layout is told."""

from physid.data.formats.text import dialect
from physid.data.reading.table import check_size

HEAD_LINES = 1000
"""The data must start within this many lines."""
MAX_LINE = 1 << 20


def without_first_lines(text: str, count: int) -> str:
    """The text with its first lines emptied, so that the others keep their numbers."""
    if not count:
        return text
    *skipped, rest = text.split("\n", count)
    return "\n" * len(skipped) + (rest if len(skipped) == count else "")


def first_lines(text: str, source: str) -> list[str]:
    """Blank lines and comments do not count towards HEAD_LINES."""
    lines: list[str] = []
    position = counted = 0
    while position < len(text) and counted < HEAD_LINES and position < 8 * MAX_LINE:
        end = line_end(text, position)
        check_size(f"{source}, line {len(lines) + 1},", end - position, MAX_LINE, "characters")
        lines.append(text[position:end])
        counted += bool(lines[-1]) and not dialect.COMMENT.match(lines[-1])
        position = end + 1
    return lines


def line_end(text: str, position: int) -> int:
    end = text.find("\n", position)
    return len(text) if end < 0 else end
