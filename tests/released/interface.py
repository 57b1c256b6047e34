"""The public interface as plain data, and the ways in which a later one can break it."""

import enum
import inspect
import types

import typer

import grassgeo
from grassgeo._cli.commands import app

REQUIRED = "<required>"


def describe():
    """Everything that a program may rely on, by its dotted name."""
    return _module(grassgeo) | _command("$ grassgeo", typer.main.get_command(app))


def breaks(released, current):
    """A sentence for each promise of `released` that `current` does not keep."""
    found = [f"{name} is gone" for name in released.keys() - current.keys()]
    for name in released.keys() & current.keys():
        then, now = released[name], current[name]
        if then.get("exactly") != now.get("exactly"):
            found.append(f"{name} changed from {then.get('exactly')} to {now.get('exactly')}")
        positional = then.get("positional", [])
        if now.get("positional", [])[: len(positional)] != positional:
            found.append(f"{name} no longer begins with {positional}")
        before, after = then.get("defaults", {}), now.get("defaults", {})
        for key, default in before.items():
            if key not in after or default not in (REQUIRED, after[key]):
                found.append(f"{name}: {key} is gone, or its default is no longer {default}")
        found += [
            f"{name} now requires {key}"
            for key in after.keys() - before.keys()
            if after[key] == REQUIRED
        ]
    return sorted(found)


def _module(module):
    described = {}
    for name in module.__all__:
        item, path = getattr(module, name), f"{module.__name__}.{name}"
        if isinstance(item, types.ModuleType):
            described |= _module(item)
        elif isinstance(item, type):
            described |= _class(path, item)
        else:
            described[path] = _signature(item)
    return described


def _class(path, cls):
    if issubclass(cls, enum.Enum):
        return {f"{path}.{member.name}": {"exactly": member.value} for member in cls}
    if issubclass(cls, Warning):
        return {path: {"exactly": cls.__base__.__name__}}
    if issubclass(cls, tuple):  # people unpack these, so one more field is a break
        return {path: {"exactly": list(cls._fields)}}
    described = {path: _signature(cls)}
    for name in dir(cls):
        if not name.startswith("_"):
            member = getattr(cls, name)
            described[f"{path}.{name}"] = _signature(member) if callable(member) else {}
    return described


def _signature(function):
    positional, defaults = [], {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name.startswith("_"):
            continue
        if parameter.kind == parameter.VAR_KEYWORD:
            defaults["**"] = "{}"
            continue
        if parameter.kind != parameter.KEYWORD_ONLY:
            positional.append(name)
        required = parameter.default is parameter.empty
        defaults[name] = REQUIRED if required else repr(parameter.default)
    return {"positional": positional, "defaults": defaults}


def _command(path, command):
    positional, defaults, described = [], {}, {}
    for parameter in command.params:
        default = REQUIRED if parameter.required else repr(parameter.default)
        if parameter.param_type_name == "argument":
            positional.append([parameter.metavar, parameter.nargs])
            defaults[parameter.metavar] = default
            continue
        for flag in parameter.opts + parameter.secondary_opts:
            # A number may become text, to let a word such as "auto" in.
            defaults[flag] = default.strip("'")
            kind = "switch" if parameter.is_flag else "list" if parameter.multiple else "value"
            described[f"{path} {flag}"] = {"exactly": kind}
    for name, child in getattr(command, "commands", {}).items():
        described |= _command(f"{path} {name}", child)
    return described | {path: {"positional": positional, "defaults": defaults}}
