"""ACE files as they are published, edited and damaged."""

import gzip
import re

import pytest
import yaml
from support.kernels import ace_results, assert_same_results
from support.samples import LEGACY_ACE, alloy, digest
from support.systems import CU_ACE, EXTRA
from support.yace import write_yace

from apserver import InputError
from apserver.models.ace.reader import read_ace
from apserver.models.ace.tables import build_tables


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    return write_yace(tmp_path_factory.mktemp("ace") / "clean.yace").read_text()


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "sample").write_text(text)
        return read_ace(tmp_path / "sample")

    return read


def with_points(text):
    return re.sub(r"(?<![\w.])(?<!e-)(\d+)(?![\w.])", r"\1.0", text)


def dumped_again(text, **options):
    data = yaml.safe_load(re.sub(r"(?m)^  (\[\d, \d]):", r'  "\1":', text))
    return yaml.safe_dump(data, **options)


EDITS = {
    "integers with a point": with_points,
    "block style": lambda text: dumped_again(text, default_flow_style=False),
    "wrapped lines": lambda text: text.replace(", ls:", ",\n        ls:"),
    "one flow": lambda text: dumped_again(text, default_flow_style=True),
    "exponent without a point": lambda text: text.replace("Bins: 0.001", "Bins: 1e-03"),
    "Fortran exponents": lambda text: re.sub(r"(\d)e-", r"\1D-", text),
    "unknown keys": lambda text: (
        "NOTE: a\nNOTE: b\n" + text.replace("{mu0", "{label: a, x: 1, mu0")
    ),
    "document marks": lambda text: f"%YAML 1.1\n---\n{text}...\n",
    "an entry in a note": lambda text: "NOTE: |\n  - {rank: 1}\n" + text,
    "a merged anchor": lambda text: (
        "core: &core {prehc: 0, lambdahc: 0, dcut: 9}\n"
        + text.replace("prehc: 0, lambdahc: 0", "<<: *core")
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_the_way_a_yace_file_is_written_changes_nothing(edit, text, read):
    assert EDITS[edit](text) != text
    assert digest(read(EDITS[edit](text))) == digest(read(text))


def test_the_legacy_layout_takes_points_and_fortran_exponents(read):
    edited = with_points(LEGACY_ACE).replace("1e-05", "1D-05")
    assert digest(read(edited)) == digest(read(LEGACY_ACE))


def test_the_pyace_backend_takes_the_same_edits(text, tmp_path):
    (tmp_path / "clean").write_text(text)
    edited = with_points(text).replace("    - ", "\t- ")
    (tmp_path / "edited").write_bytes(gzip.compress(edited.encode("utf-16")))
    assert_same_results(
        ace_results(tmp_path / "edited", alloy(), "pyace"), ace_results(tmp_path / "clean", alloy())
    )


def test_elements_are_not_taken_for_booleans(tmp_path):
    path = write_yace(tmp_path / "a.yace", elements=("N", "Y", "No"), densities=(1, 1, 1))
    assert read_ace(path).elements == ("N", "Y", "No")


def test_a_file_cut_within_a_line_is_refused(text, read):
    for end in range(7, len(text), 131):
        if not re.search(r"}\s*$|:\s+$", text[:end]) or "functions:" not in text[:end]:
            with pytest.raises(InputError, match="fetch the file again"):
                read(text[:end])


def test_a_file_cut_between_lines_is_pointed_out(text, read, caplog):
    read(text)
    assert not caplog.text
    read(text[: text.index("    - {mu0: 1, rank: 4")])
    assert "may be cut off: Ni has functions up to rank 3, the others up to 4" in caplog.text


def test_no_published_file_is_thought_to_be_cut(caplog):
    for path in (CU_ACE, *EXTRA.glob("*.yace")):
        assert read_ace(path).cutoff > 1
    assert not caplog.text


def test_a_tag_runs_no_code(text, read, tmp_path):
    tagged = f"x: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']\n{text}"
    assert digest(read(tagged)) == digest(read(text))
    assert not (tmp_path / "made").exists()


ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(60))
CHAIN = "a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(2000))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("E0:", ALIASES + "E0:", "expands too far"),
        ("functions:", ALIASES + "species: [{speciesblock: Al}]\nfunctions:", "expands too far"),
        ("E0:", CHAIN + "E0: *a2000\nold:", r"E0 is \[\[\[.*not some numbers"),
        ("E0: ", "E0: " + "[" * 100 + "]" * 100 + "\nold: ", "nested more than 64 deep"),
        ("E0:", "E0: [0, 0]\nE0:", "has 'E0' twice"),
        ("rank: 1,", "rank: 1, rank: 2,", "has 'rank' twice"),
        ("rank: 1,", "rank: 1.5,", "rank is 1.5, where whole numbers are needed"),
        ("[Al, Ni]", "[Al, Al]", "has 'Al' twice"),
        ("nradmax: 2, lmax: 2", "nradmax: 3, lmax: 1", "radcoefficients is .*not 3 × 2 × 6"),
        ("nradbasemax: 6", "nradbasemax: 100000000", "over the limit of 200"),
        ("rcut: 5.0", "rcut: 160", "cutoff 160.0 is not 0.5 to 30"),
        ("0.001", "1e-9", "deltaSplineBins 1e-09 does not suit"),
        ("[2.5]", "[0]", "Al-Al bond give no finite radial functions"),
    ],
    ids=lambda value: value[:20],
)
def test_an_unclear_or_unbounded_file_is_refused(old, new, message, text, read):
    assert old in text
    edited = text.replace(old, new, 1)
    with pytest.raises(InputError, match=f"sample: .*{message}"):
        build_tables(read(edited.replace("ctildes", "c") if "speciesblock" in new else edited), [0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.25 1e-05", "0,25 1e-05", "line 18.*decimals with a point"),
        ("<1 -1>", "<0.5 -1>", "line 29.*not a whole number"),
        ("total_basis_size: 1", "total_basis_size: 0", "more functions follow"),
    ],
)
def test_a_bad_legacy_file_names_its_line(old, new, message, read):
    with pytest.raises(InputError, match=f"sample: .*{message}"):
        read(LEGACY_ACE.replace(old, new))
