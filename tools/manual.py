"""MkDocs' hooks: pages from outside `docs/`, links as in the repository, and formulas."""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

from jchb.cli.parser import _parser

ROOT = Path(__file__).parent.parent
# Where a file of the repository stands in the site.
PLACES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "LICENSE": "licence.txt",
    "CITATION.cff": "citation.txt",
    **{
        f"notebooks/{path.name}": f"tutorials/{path.stem}.md"
        for path in ROOT.glob("notebooks/*.ipynb")
    },
}
_SOURCES = {place: source for source, place in PLACES.items()}
_HELP = "<!-- the command's help -->"
_LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#\s]+")
_CODE = re.compile(r"(```.*?```|`[^`\n]*`)", re.DOTALL)
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_FUNCTION = re.compile(r"<(mi|mo)>([a-zA-Z]{2,})</\1>")  # such as log
# A cell's text, and not its HTML, which is for Jupyter's styles.
_EXPORTER = MarkdownExporter(
    config={"NbConvertBase": {"display_data_priority": ["image/png", "text/plain"]}}
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, place in PLACES.items():
        if not source.endswith(".ipynb"):
            files.append(File.generated(config, place, content=(ROOT / source).read_bytes()))
            continue
        folder = {"output_files_dir": f"figures-{Path(source).stem}"}
        text, resources = _EXPORTER.from_filename(str(ROOT / source), resources=folder)
        text = text.replace("![png]", "![The figure that the code above draws]")
        files.append(File.generated(config, place, content=text))
        for name, figure in resources["outputs"].items():
            files.append(File.generated(config, f"tutorials/{name}", content=figure))
    return files


def _help() -> str:
    commands = _parser()[1]
    return "\n\n".join(
        f"### `jchb {name}`\n\n```text\n{command.format_help()}```"
        for name, command in commands.items()
    )


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written as paths in the repository."""
    place = page.file.src_uri
    source = _SOURCES.get(place, f"docs/{place}")

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        if target not in PLACES and not target.startswith("docs/"):
            return link[0]  # a notebook's figure; MkDocs reports any other
        target = PLACES.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(place) or ".")

    pieces = _CODE.split(markdown)
    pieces[::2] = [_LINK.sub(moved, prose) for prose in pieces[::2]]
    markdown = "".join(pieces)
    return markdown.replace(_HELP, _help()) if _HELP in markdown else markdown


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Browsers draw MathML themselves, so a formula needs no script and no network."""

    def drawn(formula: re.Match[str]) -> str:
        tag, latex = formula.groups()
        mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        if unknown := re.search(r"\\[a-zA-Z]+", mathml):
            raise PluginError(f"{page.file.src_uri}: a formula has the unknown {unknown[0]}")
        mathml = _FUNCTION.sub(r'<mo lspace="0.1em" rspace="0.15em">\2</mo>', mathml)
        mathml = mathml.replace("<mo>&#x0002F;</mo>", "<mi>/</mi>")  # with no space round it
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return _FORMULA.sub(drawn, content)
