"""The public surface as data. At a release, save what this module prints as <commit>.json beside it."""

import dataclasses
import enum
import inspect
import json
import typing

import typer

import ecrp
import mortality_ppl as mp
import mortality_ppl.validation
from mortality_ppl.cli import app


def arguments(function):
    """[name, kind, default] for each argument; **options are spelt out where they are typed."""
    found = []
    for name, parameter in inspect.signature(function).parameters.items():
        if name.startswith("_") or name == "self":
            continue
        if parameter.kind is parameter.VAR_KEYWORD and "Unpack" in str(parameter.annotation):
            (options,) = typing.get_args(typing.get_type_hints(function)[name])
            found += [[key, "KEYWORD_ONLY", "optional"] for key in options.__annotations__]
        else:
            default = "required" if parameter.default is parameter.empty else repr(parameter.default)
            found.append([name, parameter.kind.name, default])
    return found


def members(name, kind):
    found = {}
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in sorted({*dir(kind), *fields} - set(dir(Exception))):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            found[f"{name}.{member}"] = arguments(value) if callable(value) else []
    return found


def results():
    """Classes that users meet only as the results of public functions."""
    data = mp.simulate_population(seed=1, years=(2005, 2011), causes=[])
    baseline = mp.LeeCarter(data).sample(2, seed=1)
    return {
        "LeeCarter.sample()": type(baseline),
        "Fit.convergence": type(baseline.convergence),
        "information_criteria()": typing.get_type_hints(mp.information_criteria)["return"],
        "choose_smoothing()": typing.get_type_hints(mp.choose_smoothing)["return"],
    }


def python_surface():
    found = {}
    for module in (mp, mortality_ppl.validation, ecrp):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            failure = inspect.isclass(value) and issubclass(value, Exception)
            found[path] = [] if failure else arguments(value)
            if inspect.isclass(value):
                found |= members(path, value)
    for name, kind in results().items():
        found |= members(name, kind)
    return found


def choices(hint):
    if isinstance(hint, enum.EnumType):
        return [member.value for member in hint]
    return [choice for inner in typing.get_args(hint) for choice in choices(inner)]


def command_surface():
    """The same for the commands, with a further entry for each value of an option that has choices."""
    root, found = typer.main.get_command(app), {}
    for name, command in {"": root, **root.commands}.items():
        rows = found[f"$ {name}"] = []
        for parameter in command.params:
            default = "required" if parameter.required else str(parameter.default)
            kind = "POSITIONAL_ONLY" if parameter.param_type_name == "argument" else "KEYWORD_ONLY"
            rows += [[flag, kind, default] for flag in parameter.opts]
            hint = typing.get_type_hints(command.callback).get(parameter.name)
            found |= {f"$ {name} {parameter.opts[0]} {choice}": [] for choice in choices(hint)}
    return found


def surface():
    return python_surface() | command_surface()


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
