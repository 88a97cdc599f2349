"""MkDocs hooks, which add the README, the notebooks and a reference from the docstrings to the site.

The reference comes from the imported package, and not from its source, because the optimisers and links get
their shared options only then (`grs_sionna/_options.py`).
"""

import base64
import inspect
import json
import posixpath
import re
import textwrap
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = ("grs_sionna", "grs_sionna.fading", "grs_sionna.phy", "grs_sionna.plotting")
MOVED = {"README.md": "index.md", "LICENSE": "licence.md"}
INTERNAL = "not a stable interface"
AMBIGUOUS = {"iid", "resource_grid"}
"""Public names that are also a channel model or an argument. They get a link only after their module."""


def on_files(files, config):
    from mkdocs.structure.files import File

    added = {page: (ROOT / name).read_text(encoding="utf-8") for name, page in MOVED.items()}
    added |= {f"reference/{module}.md": reference(module) for module in MODULES}
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        added |= notebook(path)
    for name, content in added.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, config, files):
    """Turn the links of the repository into those of the site, and link public names to the reference."""
    here = posixpath.dirname(page.file.src_uri)
    origin = "" if page.file.src_uri in MOVED.values() else here or "docs"

    def linked(match):
        if target := match["target"]:
            path = posixpath.normpath(posixpath.join(origin, target))
            path = MOVED.get(path, path).removeprefix("docs/").replace(".ipynb", ".md")
            return f"{match['label']}({posixpath.relpath(path, here or '.')}{match['anchor']})"
        if entry := entries().get(match["name"]):
            return f"[{match[0]}]({posixpath.relpath(entry, here or '.')})"
        return match[0]

    code_or_heading = r"^```(?s:.*?)^```|^#.*"
    link = r"(?P<label>\[(?:`[^`]*`|[^]`])*\])\((?!https?:)(?P<target>[^)#]*)(?P<anchor>[^)]*)\)"
    name = r"(?<!\*)`(?:grs\.)?(?P<name>[^`]*)`"
    return re.sub(f"{code_or_heading}|{link}|{name}|`[^`]*`", linked, markdown, flags=re.M)


@cache
def entries():
    """A public name, as the manual may write it -> its place in the reference."""
    return {
        written: f"reference/{module}.md#{name.lower()}"
        for module in MODULES
        for name in import_module(module).__all__
        for written in {name, f"{module}.{name}".removeprefix("grs_sionna.")} - AMBIGUOUS
    }


def reference(module_name):
    module = import_module(module_name)
    parts = [f"# `{module_name}`", inspect.getdoc(module)]
    for name in sorted(module.__all__, key=str.lower):
        thing = getattr(module, name)
        parts += [f"## `{name}`", signature(name, thing), described(thing.__doc__)]
        if inspect.isclass(thing):
            parts += members(thing)
    return "\n\n".join(parts)


def members(cls):
    for name, member in vars(cls).items():
        is_value = isinstance(member, property | cached_property)
        if name.startswith("_") or not (is_value or inspect.isroutine(member)):
            continue
        if member.__doc__ and INTERNAL not in member.__doc__:
            yield f"### `{cls.__name__}.{name}`"
            yield "" if is_value else signature(name, getattr(cls, name))
            yield described(member.__doc__)


def signature(name, thing):
    function = vars(thing).get("__init__") if inspect.isclass(thing) else thing
    if function is None:
        return ""
    parameters = inspect.signature(function).parameters.values()
    plain = inspect.Signature([one.replace(annotation=one.empty) for one in parameters if one.name != "self"])
    lines = textwrap.fill(f"{name}{plain}", 76, subsequent_indent="    ", break_on_hyphens=False)
    return f"```python\n{lines}\n```"


def described(docstring):
    """Markdown from paragraphs, sections such as "Args:", and doctests."""
    parts = []
    for block in sorted(inspect.cleandoc(docstring).split("\n\n"), key=place):
        heading, _, body = block.partition(":\n    ")
        if block.startswith(">>>"):
            parts.append(f"```pycon\n{block}\n```")
        elif body and "\n" not in heading:
            items = re.split(r"\n    (?=\S)", body)
            named = [re.match(r"([\w, ]+): (.*)", " ".join(item.split())) for item in items]
            listed = "\n".join(f"- **`{one[1]}`**: {one[2]}" for one in named if one)
            parts += [f"**{heading}**", listed if all(named) else " ".join(body.split())]
        else:
            parts.append(block)
    return "\n\n".join(parts)


def place(block):
    """A docstring has its shared options at the end. On the page they follow the arguments."""
    return block.startswith(">>>"), block.startswith(
        ("Input", "Output", "Returns:", "Raises:", "Attributes:")
    )


def notebook(path):
    """A page with the notebook's stored outputs, and its pictures: name -> content."""
    parts, pictures = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        outputs = [output.get("data") or {"text/plain": output["text"]} for output in cell.get("outputs", ())]
        if printed := "".join("".join(one["text/plain"]) for one in outputs if "image/png" not in one):
            parts.append(f"```text\n{printed.rstrip()}\n```")
        for picture in (one["image/png"] for one in outputs if "image/png" in one):
            name = f"{path.stem}-{len(pictures)}.png"
            pictures[f"notebooks/{name}"] = base64.b64decode(picture)
            parts.append(f"![The cell's plot]({name})")
    return {f"notebooks/{path.stem}.md": "\n\n".join(parts), **pictures}
