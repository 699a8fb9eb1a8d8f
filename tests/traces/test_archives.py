"""Compressed files, archives, and several files at once."""

import bz2
import gzip
import io
import lzma
import random
import struct
import sys
import tarfile
import zipfile
import zlib

import pytest
from logs import CLEAN, HEADER, ROWS, SPELLINGS, assert_clean

import mdpfarm as mf
from mdpfarm._traces import _files
from mdpfarm.traces import read

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

DATA = CLEAN.encode()
PARTS = ["".join([HEADER, *ROWS[k : k + 20]]).encode() for k in (0, 20, 40)]
CODECS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zstd": zstd.compress}


def tar(members, form=tarfile.PAX_FORMAT):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", format=form) as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            if isinstance(data, str):
                info.type, info.linkname = tarfile.SYMTYPE if data else tarfile.DIRTYPE, data
                archive.addfile(info)
            else:
                info.size = len(data)
                archive.addfile(info, io.BytesIO(data))
    return file.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


PACKERS = CODECS | {
    "tar": lambda data: tar({"a.csv": data}),
    "GNU tar": lambda data: tar({"long" * 40: data}, tarfile.GNU_FORMAT),
    "zip": lambda data: zipped({"a.csv": data}),
    "zip of bzip2": lambda data: zipped({"a.csv": data}, zipfile.ZIP_BZIP2),
    "zip of LZMA": lambda data: zipped({"a.csv": data}, zipfile.ZIP_LZMA),
}


@pytest.mark.slow
@pytest.mark.parametrize("outer", PACKERS)
def test_each_layer_inside_each_other(outer, saved):
    for inner in bytes, *PACKERS.values():
        assert_clean(read(saved(PACKERS[outer](inner(DATA))), service_column="service"))


@pytest.mark.parametrize("codec", CODECS)
def test_every_stream_is_read_and_a_damaged_one_is_not_dropped(codec, saved):
    streams = [CODECS[codec](part) for part in PARTS]
    assert_clean(read(saved(b"".join(streams)), service_column="service"))
    with pytest.raises(mf.InputError, match=f"{codec} data is damaged"):
        read(saved(streams[0] + b"x" + streams[1][1:]))


def test_an_archive_says_what_it_skipped(saved):
    members = {
        "logs": "",
        "logs/README.txt": b"Exported on 2024-03-13.",
        "logs/._a.csv": b"\0\5\x16\7",
        "logs/latest": "a.csv",
        "logs/a.csv": b"",
        "logs/a.csv.1": PARTS[2],
        "logs/a.csv.3.gz": gzip.compress(PARTS[0]),
        "logs/a.csv.2.xz": lzma.compress(PARTS[1].decode().encode("utf-16")),
    }
    trace = read(saved(gzip.compress(tar(members))), service_column="service")
    assert_clean(trace)
    notes = " ".join(trace.notes)
    assert "logs, logs/README.txt, logs/._a.csv, logs/latest." in notes
    assert "no rows: logs/a.csv." in notes
    assert "3 files are read as one log" in notes


@pytest.fixture
def files(tmp_path):
    def write(contents):
        for name, data in contents.items():
            (tmp_path / name).write_bytes(data)
        return [tmp_path / name for name in contents]

    return write


def test_rotated_files_in_any_order_with_their_own_headers(files):
    swapped = b"Service,Timestamp\n" + b"".join(
        b",".join(line.split(b",")[::-1]) + b"\n" for line in PARTS[1].splitlines()[1:]
    )
    paths = files(
        {"a": HEADER.encode(), "a.1": PARTS[2], "a.2": swapped, "a.10.gz": gzip.compress(PARTS[0])}
    )
    for order in paths, paths[::-1], tuple(map(str, paths[1:] + paths[:1])):
        trace = read(order, service_column="service")
        assert_clean(trace)
        assert not trace.warnings
        assert not any("sorted" in note for note in trace.notes)


def test_the_same_file_twice_is_read_once(files):
    paths = files({"a": DATA, "b.gz": gzip.compress(DATA)})
    for given, warning in (paths, "is the same as"), (paths[:1] * 2, "given twice"):
        trace = read(given, service_column="service")
        assert_clean(trace)
        assert warning in trace.warnings[0]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (SPELLINGS["json lines"].encode(), "formats are mixed: .*a is .*b is JSON Lines"),
        (PARTS[1].replace(b"timestamp", b"seen"), "b has no column 'timestamp'"),
        (tar({"in/c.csv": PARTS[1] + b"soon,1\n"}), "in/c.csv in .*b, line 22: 'soon'"),
        (tar({"c.gz": gzip.compress(PARTS[1])[:-9]}), "c.gz in .*b: its gzip data is damaged"),
    ],
    ids=["format", "column", "row", "member"],
)
def test_an_error_names_the_file(second, message, files):
    with pytest.raises(mf.InputError, match=message):
        read(files({"a": PARTS[0], "b": second}))


TWO = tar({"a": PARTS[0], "b": PARTS[1]})
SECOND = TWO.index(b"b\0\0\0")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *((pack(DATA)[:-12], f"{codec} data is damaged") for codec, pack in CODECS.items()),
        (TWO[:700], "tar data is damaged"),
        (TWO[:SECOND], "tar data is damaged"),
        (TWO[:SECOND] + b"c" + TWO[SECOND + 1 :], "tar data is damaged"),
        (zipped({"a": DATA})[:-30], "cut short"),
        (
            zipped({"a": DATA}, zipfile.ZIP_STORED).replace(b"2024", b"2025", 1),
            "zip data is damaged",
        ),
        (zipped({"[Content_Types].xml": "", "xl/workbook.xml": ""}), "it is a workbook"),
        (zipped({"README": "Hello"}), "no log with rows, only README"),
        (b"7z\xbc\xaf\x27\x1c", "7z archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_is_named(content, message, saved):
    with pytest.raises(mf.InputError, match=message):
        read(saved(content))


@pytest.mark.parametrize("packer", [name for name in PACKERS if "tar" not in name])
def test_a_bomb_in_any_codec(packer, saved, monkeypatch):
    monkeypatch.setattr(_files, "_BOMB_BYTES", 500_000)
    bomb = PACKERS[packer](ROWS[0].encode() * 40_000)
    for content in bomb, gzip.compress(tar({"a": bomb})):
        with pytest.raises(mf.SizeLimitError, match="bomb"):
            read(saved(content))


def test_huge_windows_many_members_and_deep_nesting(saved, monkeypatch):
    xz = bytearray(lzma.compress(DATA))
    xz[16] = 40  # A dictionary of 4 GiB.
    xz[20:24] = struct.pack("<I", zlib.crc32(xz[12:20]))
    for content in bytes(xz), b"\x28\xb5\x2f\xfd\0\xa0\x09\0\0a":  # The second has 1 GiB.
        with pytest.raises(mf.SizeLimitError, match="window"):
            read(saved(content))
    deep = DATA
    for _ in range(7):
        deep = gzip.compress(deep)
    with pytest.raises(mf.SizeLimitError, match="layers deep"):
        read(saved(deep))
    monkeypatch.setenv("MDPFARM_MAX_GB", "0.02")
    for pack in tar, zipped:
        with pytest.raises(mf.SizeLimitError, match="over 100 members"):
            read(saved(pack({str(k): b"" for k in range(101)})))


@pytest.mark.slow
@pytest.mark.parametrize("packer", PACKERS)
def test_a_changed_byte_ends_in_a_trace_or_an_input_error(packer, saved):
    rng, packed, refused = random.Random(3), PACKERS[packer](PARTS[0]).rstrip(b"\0"), 0
    for _ in range(60):
        data = bytearray(PACKERS[packer](PARTS[0]))
        data[rng.randrange(len(packed))] = rng.randrange(256)
        try:
            read(saved(bytes(data)))
        except mf.InputError:
            refused += 1
    assert refused > 10


def test_the_command_line_takes_several_files(files, cli):
    paths = map(str, files({"a": PARTS[2], "a.1": PARTS[1], "a.2.gz": gzip.compress(PARTS[0])}))
    assert "60 requests" in str(cli(f"fit {' '.join(paths)}"))
