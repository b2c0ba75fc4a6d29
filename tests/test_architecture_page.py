"""The architecture page names only files and classes that exist."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "twoway_reg"
LITERALS = set(re.findall(r"``([^`]+)``", (ROOT / "docs" / "architecture.rst").read_text()))


def test_its_paths_exist():
    paths = [text for text in LITERALS if re.fullmatch(r"[\w/]+(\.py|/)", text)]
    assert len(paths) > 40
    assert [
        path for path in paths if not ((PACKAGE / path).exists() or (ROOT / path).exists())
    ] == []


def test_its_classes_exist():
    source = "".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    classes = [text for text in LITERALS if re.fullmatch(r"([A-Z][a-z]+)+", text)]
    assert len(classes) > 15
    assert set(classes) - set(re.findall(r"^class (\w+)", source, re.MULTILINE)) == set()
