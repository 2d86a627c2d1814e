"""Shows the doctests in docstrings as code on the site."""

import re
import textwrap
from typing import Any

import griffe

_DOCTEST = re.compile(r"^( *)>>> .*(?:\n *\S.*)*", re.M)


class FenceDoctests(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _DOCTEST.sub(
                lambda found: textwrap.indent(
                    f"```pycon\n{textwrap.dedent(found[0])}\n```", found[1]
                ),
                obj.docstring.value,
            )
