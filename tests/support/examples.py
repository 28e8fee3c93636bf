"""Finds and runs the examples in a page of the manual."""

import contextlib
import io
import re
import shlex

import matplotlib.pyplot as plt

BLOCK = re.compile(
    r"""(?P<reason_not_run> <!--[ ]not[ ]run:[ ].+[ ]-->\n+ )?
        ```python\n (?P<code> (?s:.*?) ) ```
        (?: \n+ ```output\n (?P<output> (?s:.*?) ) ``` )?""",
    re.VERBOSE,
)
_COMMAND = re.compile(r"^xr-geos (.*?)(?: +#.*)?$", re.MULTILINE)


def run_python(text, name):
    """Run the page's examples in order, and return how many ran. The others must compile.

    An example that is followed by a block of output must print just that, but for white space.
    """
    names = {}
    ran = 0
    for reason_not_run, code, output in BLOCK.findall(text):
        program = compile(code, name, "exec")
        if reason_not_run:
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(program, names)
        if output:
            assert printed.getvalue().split() == output.split(), printed.getvalue()
        ran += 1
    plt.close("all")
    return ran


def commands(text):
    """The arguments of each `xr-geos` command that the page shows."""
    shells = re.findall(r"```(?:sh|bash|console)\n(.*?)```", text, re.DOTALL)
    return [shlex.split(line) for line in _COMMAND.findall("\n".join(shells).replace("\\\n", " "))]
