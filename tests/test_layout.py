"""The package stays in pieces that can be read."""

from pathlib import Path

import blocktoeplitz

PACKAGE = Path(blocktoeplitz.__file__).parent
FOLDERS = [path.parent for path in PACKAGE.rglob("__init__.py")]


def test_no_folder_is_crowded():
    counts = {folder: len(list(folder.glob("*.py"))) for folder in FOLDERS}
    assert counts[PACKAGE] <= 7
    assert [folder for folder, count in counts.items() if count > 18] == []


def test_no_file_is_long():
    lengths = {path: path.read_bytes().count(b"\n") for path in PACKAGE.rglob("*.py")}
    assert [path for path, lines in lengths.items() if lines > 450] == []
