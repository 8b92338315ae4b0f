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
MANUAL = [pytest.param(page, marks=pytest.mark.slow) for page in sorted(ROOT.glob("docs/*.md"))]
PAGES = [ROOT / "README.md", *MANUAL]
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
    source = importlib.import_module(module)
    results = doctest.testmod(source)
    assert results.failed == 0
    assert results.attempted == inspect.getsource(source).count(">>> ")


def test_the_reference_renders_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    rendered = set(re.findall(r"^\.\. auto\w+:: (\S+)$", reference, re.MULTILINE))
    for module in jaxj, jaxj.numpyro, jaxj.plot, jaxj.sklearn:
        assert {f"{module.__name__}.{name}" for name in module.__all__} <= rendered


def test_public_functions_say_what_they_return():
    for module in jaxj, jaxj.numpyro, jaxj.plot:
        for name in module.__all__:
            public = getattr(module, name)
            assert inspect.isclass(public) or "Returns:" in public.__doc__, name


def test_the_bibliography_has_just_what_the_methods_cite():
    methods = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8")
    entries = (ROOT / "docs" / "bibliography.md").read_text(encoding="utf-8")
    authors = r"([A-Z][\w-]+)(?:(?:,| and) [A-Z][\w-]+)*(?: and others)? \(?((?:19|20)\d\d)\b"
    cited = set(re.findall(authors, " ".join(methods.split())))
    assert cited == set(re.findall(r"^- ([\w-]+), .*? \((\d{4})\)", entries, re.MULTILINE))


def test_the_citation_is_of_this_version():
    assert f"\nversion: {jaxj.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
