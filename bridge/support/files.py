"""The one place that decodes text files, and the one that writes files."""

import errno
import hashlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from .errors import InputError

PathLike = str | os.PathLike[str]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""The error numbers of a full disk, a used-up quota and a limit on the size of files."""

RECORD = ".mathieu-bridge.sha256"
"""The checksums of the files that we have named and written in a folder. They tell an edited file."""

# All syntax is ASCII, so another code page taken as Windows' own can only garble comments.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# What word processors and PDF viewers put in place of ASCII.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2013", "-")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)
_INPUTS: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


class WriteError(InputError):
    """A file cannot be written. That is no finding about a lattice, so it never goes into a report."""


@contextmanager
def keeping_inputs() -> Iterator[None]:
    """Around one command: no file that it has read, or that such a file calls, can be a target."""
    token = _INPUTS.set({*(_INPUTS.get() or ())})
    try:
        yield
    finally:
        _INPUTS.reset(token)


def note_input(path: Path) -> None:
    """Count a file among the command's inputs, if there is such a file."""
    if (inputs := _INPUTS.get()) is not None and os.path.isfile(path):  # noqa: PTH113, as it never raises
        inputs.add(path.absolute())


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
        note_input(path)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def read_text(path: Path, limit: int) -> str:
    """A file's text with LF line ends and ASCII punctuation, whichever way it was saved."""
    import chardet

    data = read_bytes(path, limit)
    encoding = chardet.detect(data, max_bytes=limit, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None or "\0" in (text := data.decode(encoding, errors="replace")):
        raise InputError(f"{path}: not a text file. Save it as UTF-8 text.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # JSON is written by programs, and a curly quote inside one of its strings must not end that string.
    if text.isascii() or path.suffix.lower() == ".json":
        return text.removesuffix("\x1a")  # the end-of-file mark of DOS
    return text.translate(_TYPOGRAPHY)


def _is_input(path: Path, sources: Iterable[Path] = ()) -> bool:
    inputs = {*sources, *(_INPUTS.get() or ())}
    return path.exists() and any(source.exists() and path.samefile(source) for source in inputs)


def _is_protected(path: Path) -> bool:
    """The mode is looked at too, since root may write anything."""
    return not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK))


def check_targets(targets: Iterable[Path], sources: Sequence[Path] = ()) -> None:
    """Refuse targets that cannot be written, or that are inputs: those read so far, and `sources`."""
    for path in targets:
        try:
            if path.is_dir():
                raise InputError(f"{path} is a folder. Choose another output name.")
            if _is_input(path, sources):
                raise InputError(f"{path} is an input file and is never overwritten. Choose another output.")
            if path.exists() and _is_protected(path):
                raise WriteError(f"{path} is write-protected. Choose another output.")
            folder = next(parent for parent in path.absolute().parents if parent.exists())
            if not folder.is_dir():
                raise InputError(f"{folder} is a file, not a folder. Choose another output folder.")
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise WriteError(f"{path}: cannot be written: {error.strerror}.") from None


def _entry(path: Path, data: bytes) -> bytes:
    return b"%s  %s\n" % (hashlib.sha256(data).hexdigest().encode(), os.fsencode(path.name))


def _is_as_we_wrote_it(path: Path) -> bool:
    try:
        return _entry(path, path.read_bytes()) in path.with_name(RECORD).read_bytes()
    except OSError:
        return False


def record_as_ours(paths: Iterable[Path]) -> None:
    """Note the files' checksums, so that they may be replaced for as long as nobody edits them."""
    for path in paths:
        if path.is_file() and not _is_as_we_wrote_it(path):
            with path.with_name(RECORD).open("ab") as record:
                record.write(_entry(path, path.read_bytes()))


def check_unedited(targets: Sequence[Path]) -> None:
    """As `check_targets`, for files whose names we choose. They must not hold anyone's own work."""
    check_targets(targets)
    for path in targets:
        if path.is_file() and path.stat().st_size and not _is_as_we_wrote_it(path):
            raise InputError(
                f"{path} exists, and was edited or is not this command's output. Move it, or choose "
                "another name or folder."
            )


def remove_unedited(paths: Iterable[Path]) -> None:
    """Remove those of an earlier run's files that are still as we wrote them."""
    for path in paths:
        with suppress(OSError):
            if _is_as_we_wrote_it(path) and not _is_input(path) and not _is_protected(path):
                path.unlink()


def check_replaceable(path: Path, mark: str) -> None:
    """Refuse to replace a file that may be someone's own work. This package's files contain `mark`."""
    with suppress(OSError):  # any other fault of the path is reported on writing
        if path.is_file() and path.stat().st_size and mark.encode() not in path.read_bytes():
            raise InputError(
                f"{path} exists and is not this command's output. Move it, or choose another name."
            )


def _holds(path: Path, data: bytes) -> bool:
    try:
        return path.stat().st_size == len(data) and path.read_bytes() == data
    except OSError:
        return False


def write_files(contents: Mapping[Path, bytes], named: Collection[Path] = ()) -> None:
    """Write all the files or none: each is staged beside its target, then moved into place.

    `named` are those whose names the user gave. Any other replaces only what we wrote, and nobody edited.
    """
    check_targets(contents)
    unnamed = [path for path in contents if path not in named]
    check_unedited([path for path in unnamed if not _holds(path, contents[path])])
    staged: dict[Path, Path] = {}
    new_folders: list[Path] = []
    try:
        for path, data in contents.items():
            new_folders += [folder for folder in reversed(path.parents) if not folder.exists()]
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{secrets.token_hex(8)}.part")
            staged[path].touch()
            if path.exists():
                shutil.copymode(path, staged[path])
            staged[path].write_bytes(data)
        for path, part in staged.items():
            part.replace(path)
        new_folders.clear()
        with suppress(OSError):  # without their record, the files are only taken for someone's own
            record_as_ours(unnamed)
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


def check_suffix(path: Path, *allowed: str) -> None:
    if path.suffix.lower() not in allowed:
        raise InputError(f"{path}: the name must end in {' or '.join(allowed)}.")
