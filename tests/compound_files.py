"""A writer of small OLE compound files, and of Zeiss scans in them."""

import itertools
import struct

import numpy as np

SECTOR, MINI, CUTOFF = 512, 64, 4096
FAT, END, FREE = 0xFFFFFFFD, 0xFFFFFFFE, 0xFFFFFFFF


def _store(content, sectors, table, size, scatter=False):
    """Append a chain of sectors and return its first. To ``scatter`` is to leave holes in it."""
    places = []
    for number, start in enumerate(range(0, len(content), size)):
        if scatter and number % 3 == 2:
            sectors.append(b"\xee" * size)
            table.append(FREE)
        places.append(len(sectors))
        sectors.append(content[start : start + size].ljust(size, b"\0"))
        table.append(END)
    for place, following in itertools.pairwise(places):
        table[place] = following
    return places[0] if places else END


def _entry(name, kind, sibling=FREE, child=FREE, start=END, size=0):
    text = (name + "\0").encode("utf-16-le")
    fields = text, len(text), kind, 1, FREE, sibling, child, start, size
    return struct.pack("<64sHBBIII36xIQ", *fields)


def write_compound(path, streams):
    """Write ``streams``, whose names are ``storage/stream``, with the largest at the file's end."""
    tree = {}
    for name, content in streams.items():
        storage, stream = name.split("/")
        tree.setdefault(storage, {})[stream] = content
    small, small_table, starts = [], [], {}
    for name, content in streams.items():
        if len(content) < CUTOFF:
            starts[name] = _store(content, small, small_table, MINI)
    tables = sum(map(len, streams.values())) // (SECTOR * 64) + 2
    sectors, table = [b""] * tables, [FAT] * tables
    small_start = _store(b"".join(small), sectors, table, SECTOR)
    small_fat = np.array(small_table + [FREE] * (-len(small_table) % 128), "<u4").tobytes()
    small_fat_start = _store(small_fat, sectors, table, SECTOR)
    directory = _store(bytes(128 * (1 + len(tree) + len(streams))), sectors, table, SECTOR)
    for name, content in streams.items():
        if len(content) >= CUTOFF:
            starts[name] = _store(content, sectors, table, SECTOR, scatter=True)
    entries = [_entry("Root Entry", 5, child=1, start=small_start, size=MINI * len(small))]
    for storage, members in tree.items():
        stop = len(entries) + 1 + len(members)
        sibling = FREE if storage == list(tree)[-1] else stop
        entries.append(_entry(storage, 1, sibling, len(entries) + 1, 0))
        for stream, content in members.items():
            sibling = FREE if len(entries) + 1 == stop else len(entries) + 1
            start = starts[f"{storage}/{stream}"]
            entries.append(_entry(stream, 2, sibling, start=start, size=len(content)))
    for first in range(0, len(entries), 4):
        sectors[directory + first // 4] = b"".join(entries[first : first + 4]).ljust(SECTOR, b"\0")
    fat = np.array(table + [FREE] * (128 * tables - len(table)), "<u4").tobytes()
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 62, 3, 0xFFFE, 9, 6)
    counts = 0, tables, directory, 0, CUTOFF, small_fat_start, len(small_fat) // SECTOR, END, 0
    header += struct.pack("<118I", *counts, *range(tables), *[FREE] * (109 - tables))
    path.write_bytes(header + fat + b"".join(sectors[tables:]))


def write_zeiss(path, views, **others):
    """Write uint16 ``views``, and ``others`` as ``Storage_Stream``: whole numbers or floats."""
    count, rows, cells = views.shape
    numbers = {"ImageInfo_ImageHeight": rows, "ImageInfo_ImageWidth": cells}
    numbers |= {"ImageInfo_NoOfImages": count, "ImageInfo_DataType": 5} | others
    streams = {
        name.replace("_", "/"): np.array(one, "<i4" if type(one) is int else "<f4").tobytes()
        for name, one in numbers.items()
    }
    for index, view in enumerate(views):
        streams[f"ImageData{index // 100 + 1}/Image{index + 1}"] = view.astype("<u2").tobytes()
    write_compound(path, streams)
