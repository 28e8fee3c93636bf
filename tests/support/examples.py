"""Finds and runs the examples in a page of the manual."""

import re
import shlex

import matplotlib.pyplot as plt

BLOCK = re.compile(r"(<!-- not run: .+ -->\n+)?```python\n((?s:.*?))```")
_COMMAND = re.compile(r"^xr-geos (.*?)(?: +#.*)?$", re.MULTILINE)


def run_python(text, name):
    """Runs the page's examples in order, and returns how many ran. The others must compile."""
    names, ran = {}, 0
    for reason, code in BLOCK.findall(text):
        program = compile(code, name, "exec")
        if not reason:
            exec(program, names)
            ran += 1
    plt.close("all")
    return ran


def commands(text):
    """The arguments of each `xr-geos` command that the page shows."""
    shells = re.findall(r"```(?:sh|bash|console)\n(.*?)```", text, re.DOTALL)
    return [shlex.split(line) for line in _COMMAND.findall("\n".join(shells).replace("\\\n", " "))]
