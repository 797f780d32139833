"""A file or pipe as whole lines of text, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from advantics.logs.frames import LogError, Remarks

MAX_LINE = 4096
_CHUNK = 1 << 18  # large enough for bulk operations to pay
_MAGIC_LENGTH = 4

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, which it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_REFUSED = {
    (b"PK\x03\x04",): "a zip archive or a workbook; unpack it, or save it as CSV",
    (b"\xfd7zX", b"BZh", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): (
        "compressed with something other than gzip; unpack it first"
    ),
    (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a"): (
        "a pcap capture; record the bus with `candump -l`"
    ),
    (b"MDF ", b"UnFi"): "an MDF file; convert it with python-can's `can_logconvert`",
}


class Chunk(NamedTuple):
    """Whole lines, each with its newline. Only a file's last line may lack one; it comes alone."""

    first_line: int
    text: str

    def numbered(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.text.removesuffix("\n").split("\n"), self.first_line)

    @property
    def unfinished(self) -> bool:
        return not self.text.endswith("\n")


class Source:
    def __init__(self, path: str | os.PathLike[str], remarks: Remarks) -> None:
        self._remarks = remarks
        self._file = _File(path)
        self.size = self._file.size  # 0 for a pipe
        self.stream: io.BufferedReader | gzip.GzipFile = io.BufferedReader(self._file)
        self.magic = b""

    def open(self) -> None:
        """Look at the first bytes, which on a pipe means waiting for them."""
        self.magic = self.stream.peek(_MAGIC_LENGTH)[:_MAGIC_LENGTH]
        if self.magic.startswith(b"\x1f\x8b"):
            self.stream = gzip.GzipFile(fileobj=self.stream)
            try:
                self.magic = self.stream.peek(_MAGIC_LENGTH)[:_MAGIC_LENGTH]
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise LogError(f"the gzip data is damaged ({error})") from None
        for magics, what in _REFUSED.items():
            if self.magic.startswith(magics):
                raise LogError(f"this is {what}")

    @property
    def position(self) -> int:
        return self._file.position

    def close(self) -> None:
        self._file.close()

    def chunks(self) -> Iterator[Chunk]:
        """Whatever has arrived, at once: a pipe from a live candump is never held back."""
        # Frames are ASCII, so a legacy code page can spoil nothing but a comment.
        characters = codecs.getincrementaldecoder(encoding_of(self.magic))(errors="replace")
        decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        line, rest, ended = 1, "", False
        while not ended:
            data = self._read()
            ended = not data
            text = rest + decoder.decode(data, final=ended)
            end = text.rfind("\n") + 1
            rest = text[end : end + MAX_LINE + 1]  # still too long to be read, but bounded
            if end:
                yield Chunk(line, text[:end])
                line += text.count("\n")
            elif len(text) > _CHUNK and line == 1:
                raise LogError("this is no CAN log: it has no line ends")
        if rest:
            yield Chunk(line, rest)

    def _read(self) -> bytes:
        try:
            return self.stream.read1(_CHUNK)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            self._remarks.notes.append(f"the gzip data is cut short or damaged ({error})")
            return b""


def encoding_of(data: bytes) -> str:
    """By the byte order mark or, as CAN's files start in ASCII, by UTF-16's zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in data[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8-sig"


class _File(io.RawIOBase):
    """Counts what is read, and makes the first read long enough to recognise a format by."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.position = 0
        self._owned = False
        if path == "-":
            self._stream: Any = sys.stdin.buffer
            self.size = 0
        else:
            self._stream = open(path, "rb")  # noqa: SIM115 (closed by close)
            self._owned = True
            self.size = os.fstat(self._stream.fileno()).st_size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read1(len(buffer))
        if not self.position and 0 < len(data) < _MAGIC_LENGTH:
            data += self._stream.read(_MAGIC_LENGTH - len(data))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)

    def close(self) -> None:
        if self._owned:
            self._stream.close()
        super().close()
