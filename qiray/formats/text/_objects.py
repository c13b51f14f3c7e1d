"""JSON objects that share or span lines, as in an array, rewritten one to a line."""

import json
import re
from collections.abc import Iterator

from qiray._errors import InputError
from qiray.formats._findings import show
from qiray.formats.text._decoding import MAX_LINE_BYTES, Lines, Text

# Numbers stay as written, so that long ids are not rounded into one another.
DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_BETWEEN = re.compile(r"[\s,]*")
_BATCH = 10_000


def is_one_a_line(head: Lines) -> bool:
    """Whether the text is JSON Lines. A first line that is only damaged does not make it something else."""
    start = head.data.lstrip()
    first = re.match(rb"[^\r\n]*", start)[0].rstrip()  # type: ignore[index]
    if start.startswith(b"["):
        return False
    return bool(re.search(rb"(?m)^\{.*\}[ \t\r]*$", start[: 1 << 16]) or first.endswith(b"}"))


def one_a_line(text: Text) -> Iterator[Lines]:
    """The values in the text, or in its arrays, with line numbers that count them."""
    held, line, count, is_open = "", text.head.first, 1, False
    problem = None
    for lines in text.chunks():
        held += lines.with_unix_ends().data.decode()
        at, values, problem = 0, [], None
        while (at := _BETWEEN.match(held, at).end()) < len(held):  # type: ignore[union-attr]
            if held[at] == ("]" if is_open else "["):
                at, is_open = at + 1, not is_open
                continue
            try:
                end = DECODER.raw_decode(held, at)[1]
            except (ValueError, RecursionError) as error:
                # Chunks end between tokens, so only an error at the very end can be mended by the next.
                stop = getattr(error, "pos", at)
                cause = getattr(error, "msg", "it is nested too deeply")
                place = text.place(line + held.count("\n", 0, stop))
                problem = InputError(
                    f"{place}: {show(held[at : at + 100])} is not JSON ({cause}). Correct it."
                )
                if held[stop:].strip() or len(held) - at > MAX_LINE_BYTES:
                    raise problem from None
                break
            values.append(held[at:end].replace("\n", " "))
            at = end
        for start in range(0, len(values), _BATCH):
            yield Lines(("\n".join(values[start : start + _BATCH]) + "\n").encode(), count + start)
        held, line, count = held[at:], line + held.count("\n", 0, at), count + len(values)
    if problem or is_open:
        raise problem or InputError(f"{text.name} ends inside its array. Get or write it again.")
