"""A writer of small IDL SAVE files, which SciPy only reads. A dictionary is a structure."""

import struct
import zlib

import numpy as np

TYPE_CODES = {"i4": 3, "f4": 4, "f8": 5}
ARRAY, STRUCTURE = 4, 32


def words(*values):
    return struct.pack(f">{len(values)}i", *values)


def text(name):
    return words(len(name)) + name.encode() + b"\0" * (-len(name) % 4)


def structures(value):
    """The structures that `value` is or lists, or None."""
    return [value] if isinstance(value, dict) else value if isinstance(value, list) else None


def kind(value):
    """The type code and the flags."""
    if structures(value):
        return words(8, ARRAY | STRUCTURE)
    if isinstance(value, str):
        return words(7, 0)
    return words(TYPE_CODES[value.dtype.str[1:]], ARRAY if value.shape else 0)


def dimensions(value):
    """An array's descriptor, which lists the fastest axis first; empty for a single value."""
    shape = (len(structures(value)),) if structures(value) else np.shape(value)
    if not shape:
        return b""
    size, lengths = getattr(value, "nbytes", 0), [*shape[::-1], *[1] * (8 - len(shape))]
    return words(8, 0, size, int(np.prod(shape)), len(shape), 0, 0, 8, *lengths)


def definition(value):
    if not structures(value):
        return b""
    tags = structures(value)[0]
    parts = [words(9), text(""), words(0, len(tags), 0)]
    parts += [words(0) + kind(tag) for tag in tags.values()]
    parts += [text(name.upper()) for name in tags]
    return b"".join([*parts, *map(dimensions, tags.values()), *map(definition, tags.values())])


def content(value):
    if structures(value):
        return b"".join(content(tag) for entry in structures(value) for tag in entry.values())
    if isinstance(value, str):
        return words(len(value)) + text(value)
    return np.asarray(value).astype(value.dtype.newbyteorder(">")).tobytes()


def write_sav(path, compress=False, **variables):
    file = b"SR\0\6" if compress else b"SR\0\4"
    for name, value in variables.items():
        body = text(name.upper()) + kind(value) + dimensions(value) + definition(value)
        body += words(7) + content(value)
        body = zlib.compress(body) if compress else body
        file += words(2, len(file) + 16 + len(body), 0, 0) + body
    path.write_bytes(file + words(6, 0, 0, 0))
    return path
