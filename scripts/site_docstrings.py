"""A Griffe extension that turns docstrings in the style of `torch.nn` into Markdown."""

import re
import textwrap
from typing import Any

import griffe


def displayed(match: re.Match[str]) -> str:
    lines = textwrap.dedent(match[1]).split(r"\\")
    return "\n".join(f"$$\n{line.strip()}\n$$\n" for line in lines)


def as_markdown(text: str) -> str:
    text = re.sub(r":math:`(.*?)`", r"$\1$", text)
    text = re.sub(r"^\.\. math::\n((?: {4}.*\n)+)", displayed, text, flags=re.MULTILINE)
    text = re.sub(r"^Example:$", "Examples:", text, flags=re.MULTILINE)
    prose, prompt, session = text.partition("\n\n>>> ")  # a doctest with no heading
    return f"{prose}\n\nExamples:\n{textwrap.indent(f'>>> {session}', '    ')}" if prompt else text


class TorchStyle(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            if str(parameter.default) == "OMITTED":  # a 0 that can be told from the caller's
                parameter.default = "0"
