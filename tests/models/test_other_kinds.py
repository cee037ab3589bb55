"""A file of a kind that apserver does not read is named for what it is."""

import pytest

from apserver import InputError
from apserver.models.registry import read_model


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.yaml", "elements: [W]\nE0: [0]\nemb_spec: {ndens: 2}\nbonds: {}\n", "a GRACE/FS"),
        ("a.uf3", "#UF3 POT UNITS: metal\n2B W W 0 3 uk\n", "a UF3"),
        ("a.mtp", "MTP\nversion = 1.1.0\n", "a moment tensor"),
        ("triplets.json", "", "is empty"),
        ("triplets.json", '{"format": "apserver novelty"}', "an apserver novelty file"),
    ],
)
@pytest.mark.parametrize("role", ["fast", "precise"])
def test_it_is_not_called_a_broken_file_of_ours(tmp_path, name, text, message, role):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_model([tmp_path / name], role)
