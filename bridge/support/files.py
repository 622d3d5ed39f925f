"""The one place that decodes text files, and the one that writes files."""

import codecs
import errno
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import InputError

PathLike = str | os.PathLike[str]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""The error numbers of a full disk, a used-up quota and a limit on the size of files."""

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What word processors and PDF viewers put in place of ASCII.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2013", "-")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)


class WriteError(InputError):
    """A file cannot be written. That is no finding about a lattice, so it never goes into a report."""


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a regular file of at most `limit` bytes."""
    try:
        if not path.exists():
            raise InputError(f"{path}: no such file.")
        if not path.is_file():
            raise InputError(f"{path}: not a regular file.")
        size = path.stat().st_size
        if size > limit:
            raise InputError(f"{path}: {size} bytes is past the limit of {limit} for this kind of file.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero byte in a first character of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if data[:1] == b"\0":
        return "utf-16-be"
    if data[1:2] == b"\0":
        return "utf-16-le"
    return None


def read_text(path: Path, limit: int) -> str:
    """A file's text with LF line ends and ASCII punctuation, whichever way it was saved."""
    data = read_bytes(path, limit)
    encoding = _evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path}: byte {error.start} is not {encoding}. Save it as UTF-8.") from None
        # All syntax is ASCII, so a wrong guess of the code page can only garble comments.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as UTF-8 text.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # JSON is written by programs, and a curly quote inside one of its strings must not end that string.
    if text.isascii() or path.suffix.lower() == ".json":
        return text.removesuffix("\x1a")  # the end-of-file mark of DOS
    return text.translate(_TYPOGRAPHY)


def check_targets(targets: Iterable[Path], sources: Iterable[Path] = ()) -> None:
    """Refuse targets that cannot be files, or that are one of the inputs."""
    sources = [source for source in sources if source.exists()]
    for path in targets:
        try:
            if path.is_dir():
                raise InputError(f"{path} is a folder. Choose another output name.")
            if path.exists() and any(path.samefile(source) for source in sources):
                raise InputError(f"{path} is an input file and is never overwritten. Choose another output.")
            folder = next(parent for parent in path.absolute().parents if parent.exists())
        except OSError as error:
            raise WriteError(f"{path}: cannot be written: {error.strerror}.") from None
        if not folder.is_dir():
            raise InputError(f"{folder} is a file, not a folder. Choose another output folder.")


def check_replaceable(path: Path, mark: str) -> None:
    """Refuse to replace a file that may be someone's own work. This package's files contain `mark`."""
    with suppress(OSError):  # any other fault of the path is reported on writing
        if path.is_file() and path.stat().st_size and mark.encode() not in path.read_bytes():
            raise InputError(
                f"{path} exists and is not this command's output. Move it, or choose another name."
            )


def write_files(contents: Mapping[Path, bytes], sources: Iterable[Path] = ()) -> None:
    """Write all the files or none: each is staged beside its target, then moved into place."""
    check_targets(contents, sources)
    staged: dict[Path, Path] = {}
    new_folders: list[Path] = []
    try:
        for path, data in contents.items():
            new_folders += [folder for folder in reversed(path.parents) if not folder.exists()]
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{secrets.token_hex(8)}.part")
            staged[path].write_bytes(data)
        for path, part in staged.items():
            part.replace(path)
        new_folders.clear()
    except OSError as error:
        raise WriteError(f"{path}: cannot be written: {error.strerror}.") from None
    finally:
        for part in staged.values():
            with suppress(OSError):
                part.unlink()
        for folder in reversed(new_folders):
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other studies out of a folder. The lock ends with this process, however that ends."""
    from filelock import FileLock, Timeout

    path = folder / ".running"
    check_targets([path])
    new_folders = [parent for parent in path.parents if not parent.exists()]
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another study is running in {folder}. Wait for it, or choose another name."
        ) from None
    except OSError as error:
        raise WriteError(f"{folder}: cannot be written: {error.strerror}.") from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()
        with suppress(OSError):  # they stay if anything was saved
            for parent in new_folders:
                parent.rmdir()


def _scratch_error(error: OSError) -> WriteError:
    return WriteError(
        f"A temporary file cannot be written: {error.strerror}. Make room, or set TMPDIR to another folder."
    )


def check_room(folder: Path) -> None:
    """Raise if the files of a scratch folder could not have grown. MAD-X does not tell when a write fails."""
    try:
        largest = max((path.lstat().st_size for path in folder.iterdir()), default=0)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.seek(largest)
            probe.write(b"\0")
    except OSError as error:
        raise _scratch_error(error) from None


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder. Whatever fails for lack of room in it raises a `WriteError` that says so."""
    try:
        temporary = tempfile.TemporaryDirectory()
    except OSError as error:
        raise _scratch_error(error) from None
    with temporary as name:
        try:
            yield Path(name)
        except Exception as error:
            if isinstance(error, OSError) and error.errno in NO_ROOM:
                raise _scratch_error(error) from None
            check_room(Path(name))
            raise
