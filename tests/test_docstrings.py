"""Every public function has an example, and the examples run. Those for MPI run in test_mpi.py."""

import doctest
import warnings
from pathlib import Path

import pytest

import scipy_polyeig as package

MODULES = [package, package.diagnostics, package.gallery, package.plotting, package.preconditioners]
ROOT = Path(__file__).parents[1]
PAGES = [p for p in [ROOT / "README.md", *ROOT.glob("docs/*.rst")] if b">>>" in p.read_bytes()]
PUBLIC = [item for m in MODULES for name in m.__all__ if callable(item := getattr(m, name))]


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_example(item):
    example = doctest.DocTestParser().get_doctest(item.__doc__, {}, item.__name__, None, 0)
    with warnings.catch_warnings():
        failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_page(path):
    text = path.read_text("utf-8").replace("```", "")
    failed, attempted = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, {}, path.name, None, 0)
    )
    assert attempted and not failed
