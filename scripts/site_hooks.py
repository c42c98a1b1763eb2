"""MkDocs hooks that let the same Markdown work on a code host and on the site."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[1]
# The link from a page to a script in the repository, which lies outside the site.
EXAMPLE_LINK = re.compile(r"\]\(((?:\.\./)*)\.\./(examples/[\w/]+\.(?:py|yaml))\)")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """Add a page for each example that the manual links to."""
    text = "".join(page.content_string for page in files.documentation_pages())
    for name in sorted({name for _, name in EXAMPLE_LINK.findall(text)}):
        path = ROOT / name
        page = f"# {name}\n\n```{path.suffix[1:]}\n{path.read_text('utf-8')}```\n"
        hidden = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, f"{name}.md", content=page, inclusion=hidden))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = markdown.replace(" ± ", "\N{NBSP}±\N{NBSP}")  # a mean stays beside its error
    return EXAMPLE_LINK.sub(r"](\1\2.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Turn TeX into MathML, which browsers draw with no script and no network."""

    def mathml(match: re.Match[str]) -> str:
        display = "block" if match[1] == "div" else "inline"
        formula = convert(html.unescape(match[2]).strip(), display=display)
        return f'<{match[1]} class="formula">{formula}</{match[1]}>'

    return FORMULA.sub(mathml, content)
