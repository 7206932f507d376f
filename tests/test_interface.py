"""The public names, signatures and flags, which every later release must keep."""

import argparse
import ast
import graphlib
import inspect
import re
from pathlib import Path

import emccdproc as em
from emccdproc._cli.arguments import make_parser

PACKAGE = Path(em.__file__).parent
# Imports point down this list.
LAYERS = [
    "_cli",
    "_night",
    "plots _results",
    "_flat _lucky _photometry _speckle",
    "_counting _calibration _simulation theory",
    "_theory",
    "_strategies",
    "_field",
    "_observation",
    "_estimator",
    "_pipeline",
    "_preprocess",
    "_scene",
    "_detector _io",
    "_output _text _threads",
    "_units",
    "_kernels _errors _version",
]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def interface():
    for prefix, module in (("", em), ("theory.", em.theory), ("plots.", em.plots)):
        for name in module.__all__:
            thing = getattr(module, name)
            assert thing.__doc__, name
            if inspect.isfunction(thing):
                yield prefix + name + signature(thing)
                continue
            yield prefix + name
            for owner in (
                base for base in thing.__mro__ if base.__module__.startswith("emccdproc")
            ):
                members = dict.fromkeys(vars(owner).get("__annotations__", {})) | vars(owner)
                for member, value in members.items():
                    if not member.startswith("_") or member == "__init__":
                        called = callable(value) or isinstance(value, classmethod)
                        yield f"{name}.{member}" + (
                            signature(getattr(thing, member)) if called else ""
                        )
    commands = next(a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions[1:]:
            flags = " ".join(action.option_strings) or action.metavar
            yield f"emccdproc {command} {flags} = {action.default}"


def test_interface_is_pinned():
    pinned = (Path(__file__).parent / "data" / "interface.txt").read_text().splitlines()
    assert sorted(set(interface())) == pinned


def test_imports_point_one_way():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if not parts[0].startswith("__"):
            for target in re.findall(rf"from \.{{{len(parts)}}}(\w+)", path.read_text()):
                assert depth[target] > depth[parts[0]], f"{path} imports {target}"


def imported_files(path):
    """The package's files that one imports, also inside functions and for type checking."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                inner = base / name.name
                files = (inner / "__init__.py", inner.with_suffix(".py"), base / "__init__.py")
                yield next((file for file in files if file.exists()), base.with_suffix(".py"))


def test_no_modules_import_each_other():
    imports = {path: set(imported_files(path)) - {path} for path in PACKAGE.rglob("*.py")}
    assert PACKAGE / "_scene" / "sky.py" in imports[PACKAGE / "_scene" / "stars.py"]
    graphlib.TopologicalSorter(imports).prepare()  # raises on a cycle of any length


def test_things_print_well():
    assert repr(em.PhotonCounting(5)) == "PhotonCounting(threshold=5)"
    assert repr(em.Optimal(False)) == "Optimal(steady=False)"
    model = em.EMGainModel(response=200, read_noise=10, bias=500, smear=0.1)
    assert eval(repr(model), {"EMGainModel": em.EMGainModel}) == model
    assert "Analogue()" in repr(em.PhotometricCorrector("analog", model))
    assert repr(em.PhotonAccumulator(model)) == "<PhotonAccumulator: Optimal(), 0 frames>"
    assert set(em.__all__) < set(dir(em))


def test_the_released_calls_still_work():
    def parts(line):
        name, _, arguments = line.partition("(")
        call = ast.parse(f"def f({arguments or ')'}: pass").body[0].args
        keywords = zip(call.kwonlyargs, call.kw_defaults, strict=True)
        positional = [argument.arg for argument in call.args], list(map(ast.dump, call.defaults))
        return name, (positional, {k.arg: default and ast.dump(default) for k, default in keywords})

    now = set(interface())
    signatures = dict(parts(line) for line in now if not line.startswith("emccdproc "))
    released = (Path(__file__).parent / "data" / "interface-released.txt").read_text()
    for name, (positional, keywords) in map(parts, set(released.splitlines()) - now):
        assert signatures[name][0] == positional, name
        assert keywords.items() <= signatures[name][1].items(), name
        assert all(signatures[name][1][new] for new in signatures[name][1].keys() - keywords), name
