"""The classes that the manual's page on extending defines, for the shared suites."""

import ast
import re

from helpers import ROOT

PAGE = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"^```python\n(.*?)^```", PAGE, re.S | re.M)


def defined(name):
    namespace = {}
    for block in BLOCKS:
        kinds = ast.Import, ast.ImportFrom, ast.ClassDef
        body = [node for node in ast.parse(block).body if isinstance(node, kinds)]
        exec(compile(ast.Module(body, []), "extending.md", "exec"), namespace)
    return namespace[name]
