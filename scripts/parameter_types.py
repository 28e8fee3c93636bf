"""A griffe extension for the API reference.

Where a docstring describes several parameters together, griffe gives them all the type and the
default of the first. This gives each its own.
"""

import griffe


class OwnTypes(griffe.Extension):
    def on_function(self, *, func, **_):
        for section in func.docstring.parsed if func.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                for described in section.value:
                    own = func.parameters[described.name]
                    described.annotation, described.value = own.annotation, own.default
