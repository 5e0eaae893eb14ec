"""The examples and the page that need a framework."""

import pytest

from ..processes import python
from ..test_docs import ROOT, run_page


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("examples/gradients/*.py")), ids=lambda p: p.name
)
def test_example(script, tmp_path):
    """Each asserts its own result."""
    code = f"import os, runpy; os.chdir({str(tmp_path)!r}); runpy.run_path({str(script)!r})"
    status, output = python(code)
    assert status == 0 and output, output


@pytest.mark.parametrize("page", ["README.md", "docs/gradients.md", "docs/recipes.md"])
def test_page(page, command):
    assert run_page(ROOT / page, command, with_frameworks=True)
