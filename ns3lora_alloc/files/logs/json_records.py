"""The objects of a JSON log, one at a time, whether in lines, indented, in arrays or mixed with text."""

import json
import re
from collections.abc import Iterator
from typing import Any

import orjson

from ns3lora_alloc.files import limits
from ns3lora_alloc.files.json_text import check_nesting, json_start, too_deep
from ns3lora_alloc.files.logs.uplink import CUT_OFF, NOT_JSON, Skip
from ns3lora_alloc.files.sources import LimitError
from ns3lora_alloc.files.text import Text

_USUAL_RECORD_CHARACTERS = 2**14
_LONGEST_TOKEN = 16  # an error this near the end of the text may only mean that more is to come
# An object after a topic or a time, as `mosquitto_sub -v` and event streams print it.
_OBJECT_IN_LINE = re.compile(r'^[^{;"\n]{0,300}\{\s*"[^"\n]+"\s*:', re.MULTILINE)
_BETWEEN = re.compile(r"(?:[\s,\]\ufeff\0\x1a\x1e]|(?:```|//|#)[^\r\n]*+)*+")
_PREFIX = re.compile(r'[^{}"\r\n]{0,300}(?=\{)')
_ARRAYS = re.compile(r"(?:\[\s*+)+")
_FIRST_KEY = re.compile(r'\{\s*("[^"\r\n]{1,100}")')
_ENVELOPE = re.compile(
    r'\{[^{}\[\]]{0,1000}"(?:results?|data|events|uplinks|messages|items|records)"\s*:\s*(?=\[\s*\{)'
)
_ENVELOPE_END = re.compile(r"\s*\][^{}\[\]]{0,1000}\}")
_DECODER = json.JSONDecoder()


def looks_like_json(head: str) -> bool:
    return json_start(head) is not None or _OBJECT_IN_LINE.search(head[: 2**16]) is not None


class JsonRecords:
    """Yields each object, or a Skip for each stretch of damage. Only a window of the text is held."""

    def __init__(self, text: Text) -> None:
        self._name, self._blocks = text.name, iter(text)
        self._window, self._at, self._ended = "", 0, False

    def __iter__(self) -> Iterator[dict[str, Any] | Skip]:
        in_envelope = False
        while True:
            self._read_ahead(_USUAL_RECORD_CHARACTERS)
            if in_envelope and self._take(_ENVELOPE_END):
                in_envelope = False
            if self._take(_BETWEEN):
                self._read_ahead(_USUAL_RECORD_CHARACTERS)
            if self._at == len(self._window):
                return
            if self._window[self._at] == "{":
                record = self._whole_line() or self._object()
                if isinstance(record, dict):
                    yield record
                elif self._take(_ENVELOPE):  # too long or damaged as a whole, so its items are read singly
                    in_envelope = True
                elif isinstance(record, LimitError):
                    raise record
                else:
                    self._pass_damage()
                    yield record
            elif opened := self._take(_ARRAYS):
                if opened.count("[") > limits.MAX_NESTING:
                    raise too_deep(self._name)
            elif not self._take(_BETWEEN) and not self._take(_PREFIX):
                self._pass(re.compile(r"[\r\n]"))
                yield Skip(NOT_JSON)

    def _read_ahead(self, characters: int) -> None:
        while len(self._window) - self._at < characters and not self._ended:
            block = next(self._blocks, None)
            self._window, self._at, self._ended = self._window[self._at :] + (block or ""), 0, block is None

    def _take(self, pattern: re.Pattern[str]) -> str:
        match = pattern.match(self._window, self._at)
        self._at = match.end() if match else self._at
        return match[0] if match else ""

    def _whole_line(self) -> dict[str, Any] | None:
        """The quick way, for one object on one line."""
        end = self._window.find("\n", self._at, self._at + _USUAL_RECORD_CHARACTERS)
        if end < 0:
            return None
        line = self._window[self._at : end].rstrip(",\r")
        try:
            return self._accepted(orjson.loads(line), end)
        except orjson.JSONDecodeError:
            return None

    def _object(self) -> dict[str, Any] | Skip | LimitError:
        size = _USUAL_RECORD_CHARACTERS
        while size <= limits.MAX_LINE_CHARACTERS:
            self._read_ahead(size)
            piece = self._window[self._at : self._at + size]
            try:
                record, length = _DECODER.raw_decode(piece)
            except RecursionError:
                raise too_deep(self._name) from None
            except json.JSONDecodeError as error:
                open_string = error.msg.startswith("Unterminated")
                if not open_string and len(piece) - error.pos > _LONGEST_TOKEN:
                    return Skip(NOT_JSON)
                if len(piece) < size:
                    return Skip(NOT_JSON if not open_string and "}" in piece[error.pos :] else CUT_OFF)
            except ValueError:  # a number with thousands of digits
                return Skip(NOT_JSON)
            else:
                return self._accepted(record, self._at + length)
            size *= 2
        return self._too_long()

    def _accepted(self, record: dict[str, Any], end: int) -> dict[str, Any]:
        brackets = self._window.count("{", self._at, end) + self._window.count("[", self._at, end)
        if brackets > limits.MAX_NESTING:
            check_nesting(self._name, record)
        self._at = end
        return record

    def _pass_damage(self) -> None:
        """On to the next object that begins a line no deeper than this one, or has the same first key."""
        before = self._window[max(0, self._at - 40) : self._at]
        indent = len(before) - len(before.rstrip(" \t"))
        key = _FIRST_KEY.match(self._window, self._at)
        same_key = rf"|(?=\{{\s*{re.escape(key[1])})" if key else ""
        self._at += 1
        self._pass(re.compile(rf"[\r\n][ \t]{{0,{indent}}}(?=\{{)|[\r\n](?=\w[^{{\"\r\n]*\{{){same_key}"))

    def _pass(self, boundary: re.Pattern[str]) -> None:
        while not (found := boundary.search(self._window, self._at)) and not self._ended:
            if (passed := len(self._window) - self._at) > limits.MAX_LINE_CHARACTERS:
                raise self._too_long()
            self._read_ahead(passed + 1)
        self._at = found.end() if found else len(self._window)

    def _too_long(self) -> LimitError:
        return LimitError(
            f"{self._name}: a line or record is longer than the limit of {limits.MAX_LINE_CHARACTERS:,} "
            "characters"
        )
