"""An extension of Griffe that gives the reference the signatures that users call.

Equinox makes the constructors of most classes, which the source does not show. Nearly every
annotation is a pytree, so the reference leaves them out, and the docstrings say what is meant.
"""

import inspect

import griffe

import optctl as oc

_PUBLIC = {name: getattr(module, name) for module in (oc, oc.bases) for name in module.__all__}


class Signatures(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        func.returns = None
        for parameter in func.parameters:
            parameter.annotation = None

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        known, text = _PUBLIC.get(cls.name), cls.docstring.value if cls.docstring else ""
        if known is None or "__init__" in cls.members or "Args:" not in text:
            return
        parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
        for name, each in inspect.signature(known).parameters.items():
            default = None if each.default is each.empty else repr(each.default)
            kind = griffe.ParameterKind[each.kind.name.lower()]
            parameters += [griffe.Parameter(name, kind=kind, default=default)] * (name[0] != "_")
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )
