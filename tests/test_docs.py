"""The code in the README, the manual and the docstrings runs."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"(?<!<!-- needs several hosts -->\n)```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec(compile("\n".join(CODE.findall(text)), page, "exec"), {})
    pyplot.close("all")
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "module", sorted({getattr(jaxj, name).__module__ for name in jaxj.__all__})
)
def test_docstring_examples(module):
    assert doctest.testmod(importlib.import_module(module)).failed == 0


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in jaxj.__all__:
        assert f"`{name}" in reference
        if inspect.isclass(member := getattr(jaxj, name)):
            for attribute in vars(member):
                assert attribute.startswith("_") or re.search(rf"[`.]{attribute}\b", reference), (
                    attribute
                )
