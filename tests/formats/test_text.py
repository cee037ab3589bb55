"""Every format gives the same result however its text was saved."""

import bz2
import gzip
import io
import lzma
import re
import tarfile

import ase.io
import pytest
from support.samples import READERS, alloy, digest

from apserver import InputError
from apserver.formats.structure import read_structure
from apserver.formats.text import find_potential, read_text
from apserver_clients import ClientError
from apserver_clients.lammps.references import read_reference

FORMS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "no final newline": lambda text: text.rstrip("\n").encode(),
    "blank end": lambda text: (text + "\n \n\n").encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.mark.parametrize("name", READERS)
def test_encoding_compression_and_name_change_nothing(name, samples, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    read, text = READERS[name], (samples / name).read_text()
    expected = digest(read(samples / name))
    for number, (form, save) in enumerate(FORMS.items()):
        file = f"Müller's run {number}{('.xyz', '.cif', '.gz', '.txt', '')[number % 5]}"
        (tmp_path / file).write_bytes(save(text))
        assert digest(read(type(tmp_path)("~") / file)) == expected, form


@pytest.mark.parametrize("name", [name for name in READERS if name != "pdb"])
def test_tabs_separate_as_spaces_do(name, samples, tmp_path):
    (tmp_path / name).write_text((samples / name).read_text().replace(" ", "\t"))
    assert digest(READERS[name](tmp_path / name)) == digest(READERS[name](samples / name))


@pytest.mark.parametrize("name", [name for name in READERS if name != "checkpoint"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_a_comment_may_be_in_any_code_page(name, encoding, samples, tmp_path):
    lines = (samples / name).read_text().split("\n")
    remark = "# Å, by Müller…\xa0"
    if name in ("extxyz", "ipi"):
        lines[1] += f" {remark}"
    elif name in ("funcfl", "setfl", "fs", "poscar", "data"):
        lines[0] += remark
    else:
        lines.insert(0, remark)
    (tmp_path / name).write_bytes("\n".join(lines).encode(encoding))
    assert digest(READERS[name](tmp_path / name)) == digest(READERS[name](samples / name))


def test_a_format_that_only_ase_reads_may_be_utf_16(tmp_path):
    ase.io.write(tmp_path / "a.gen", alloy())
    (tmp_path / "b.gen").write_bytes((tmp_path / "a.gen").read_text().encode("utf-16"))
    assert digest(read_structure(tmp_path / "b.gen")) == digest(read_structure(tmp_path / "a.gen"))


def tar_archive():
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("Cu.eam"))
    return content.getvalue()


@pytest.mark.parametrize("name", ["toml", "fs", "yace", "extxyz"])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n", "git lfs pull"),
        (b"\n\n<!DOCTYPE html>\n<html lang='en'>", "an HTML page"),
        (b"404: Not Found", "a web server's error"),
        (b"PK\x03\x04\x14\0", "a zip archive"),
        (tar_archive(), "a tar archive"),
        (gzip.compress(bytes(range(48, 120)) * 50)[:60], "cut off or damaged"),
    ],
    ids=["lfs", "html", "404", "zip", "tar", "cut gzip"],
)
def test_what_a_download_leaves_in_place_of_a_file_is_named(name, content, message, tmp_path):
    (path := tmp_path / "download").write_bytes(content)
    with pytest.raises(InputError, match=f"{re.escape(str(path))}.*{message}"):
        READERS[name](path)


@pytest.mark.parametrize("name", ["toml", "fs", "yace", "extxyz"])
def test_a_missing_file_or_a_folder_is_named(name, tmp_path):
    for path, reason in ((tmp_path / "absent", "No such file"), (tmp_path, "Is a directory")):
        with pytest.raises(InputError, match=f"cannot read {re.escape(str(path))}: {reason}"):
            READERS[name](path)


def test_the_size_limit_counts_the_unpacked_text(tmp_path, monkeypatch):
    monkeypatch.setattr("apserver.formats.text.LARGEST_FILE", 3_000_000)
    (tmp_path / "fits").write_bytes(gzip.compress(b"0" * 3_000_000))
    (tmp_path / "over").write_bytes(gzip.compress(b"0" * 3_000_001))
    assert len(read_text(tmp_path / "fits")) == 3_000_000
    with pytest.raises(InputError, match="over holds more than the 3 MB"):
        read_text(tmp_path / "over")


def test_a_name_in_a_legacy_code_page_says_so(tmp_path):
    with pytest.raises(InputError, match="save that file as UTF-8"):
        find_potential("M\ufffdller.eam", tmp_path / "apserver.toml", "fast.file")


def test_a_lammps_reference_is_read_in_every_form(samples, tmp_path):
    text, expected = (samples / "extxyz").read_text(), ase.io.read(samples / "extxyz", 0, "extxyz")
    for form, save in FORMS.items():
        (tmp_path / "reference").write_bytes(save(text))
        reference = read_reference(tmp_path / "reference")
        assert reference.symbols == list(expected.symbols), form
        assert (reference.positions == expected.positions).all()
    for count, message in (("7", "more"), ("9", "fewer"), ("9" * 15, "fewer")):
        (tmp_path / "reference").write_text(count + text[1:])
        with pytest.raises(ClientError, match=f"announces {count} atoms, but {message} follow"):
            read_reference(tmp_path / "reference")
