"""The manual's code runs, and its links lead somewhere."""

import re
from importlib import import_module
from pathlib import Path

import matplotlib
import pytest

from scripts import manual

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = {str(path.relative_to(ROOT)): path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
CODE = {name: re.findall(r"^```python\n(.*?)^```", text, re.M | re.S) for name, text in TEXTS.items()}


@pytest.mark.parametrize("page", [name for name in PAGES if CODE[name]])
def test_a_pages_code_runs_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    namespace = {"__name__": "manual"}
    for number, block in enumerate(CODE[page], start=1):
        exec(compile(block, f"{page}, block {number}", "exec"), namespace)


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "x", TEXTS[page], flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), (target, anchor)


@pytest.mark.parametrize("module", manual.MODULES)
def test_every_public_name_is_listed_and_has_an_example(module):
    for name in import_module(module).__all__:
        assert f"`{f'{module}.{name}'.removeprefix('grs_sionna.')}`" in TEXTS["docs/api.md"]
        assert ">>> " in getattr(import_module(module), name).__doc__, name


def test_the_reference_has_shared_options_and_no_internal_members():
    page = manual.reference("grs_sionna.phy")
    assert "- **`target_bler`**: " in page
    assert "### `Link.run`" in page
    assert "### `Link.frames`" not in page
