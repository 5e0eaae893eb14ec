"""Every code sample runs: in docstrings, in the manual, and in examples/."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import blocktoeplitz as bt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = ROOT / "docs" / "tutorials"


def own_members(cls):
    ours = [base for base in cls.__mro__[::-1] if base.__module__.startswith("blocktoeplitz")]
    return {
        name: member
        for base in ours
        for name, member in vars(base).items()
        if not hasattr(LinearOperator, name)
    }


def public_objects():
    for owner in (bt, bt.reference, bt.plot):
        for name in owner.__all__:
            yield name, (value := getattr(owner, name))
            if inspect.isclass(value):
                for member, inner in own_members(value).items():
                    if not member.startswith("_") and (
                        callable(inner) or isinstance(inner, classmethod)
                    ):
                        yield f"{name}.{member}", inner


PUBLIC = dict(public_objects())


@pytest.mark.parametrize("name", ["blocktoeplitz", *PUBLIC])
def test_docstring(name, tmp_path):
    value = PUBLIC.get(name, bt)
    text, names = inspect.getdoc(value), {"bt": bt, "np": np, "folder": tmp_path}
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    )
    assert not result.failed
    assert result.attempted or not inspect.isfunction(value), "every function has an example"


def test_the_api_page_lists_every_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in PUBLIC if not re.search(rf"\b{name.split('.')[-1]}\b", text)] == []


def run_page(page, command, with_frameworks=False):
    """A page's samples share one namespace and one folder, and assert what they claim."""
    samples = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    names = {}
    for language, code in samples:
        if language == "python" and (with_frameworks or not re.search(r"\b(torch|jax)\b", code)):
            exec(code, names)
        for line in re.findall(r"^blocktoeplitz (.*?)(?:  #.*)?$", code, re.MULTILINE):
            command(line)
    return names


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.long] * (p.stem == "recipes")) for p in PAGES],
)
def test_page(page, command):
    run_page(page, command)
    text = page.read_text()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def follow_tutorial(name, command, capsys):
    """It must print what it shows, and draw its picture."""
    page = TUTORIALS / f"{name}.md"
    run_page(page, command, with_frameworks=True)
    printed = capsys.readouterr().out
    for shown in re.findall(r"^```text\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        assert shown in printed
    assert Path(f"{name}.png").exists() and page.with_suffix(".png").exists()


@pytest.mark.parametrize(
    "name", ["matrix", "recording", pytest.param("field", marks=pytest.mark.long)]
)
def test_tutorial(name, command, capsys):
    follow_tutorial(name, command, capsys)


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {bt.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {bt.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_example(script, capsys):
    """Each asserts its own result."""
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
