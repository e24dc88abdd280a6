"""Every public function and class is in the reference, and documents itself in numpy's style."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import bilby_nullstream as bn

ROOT = Path(__file__).parents[1]


def entries(docstring, *sections):
    """The names that these sections of a numpy-style docstring describe."""
    names = set()
    for section in sections:
        pattern = rf"^{section}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)"
        for text in re.findall(pattern, docstring, re.MULTILINE | re.DOTALL):
            for heads in re.findall(r"^(\S.*?)(?: :.*)?$", text, re.MULTILINE):
                names.update(name.strip(" *\\") for name in heads.split(","))
    return names


def arguments(function):
    names = inspect.signature(function).parameters
    return {name for name in names if name not in ("self", "cls") and not name.startswith("_")}


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("bilby_nullstream")


def public_functions():
    """The exported functions, and the exported classes' own methods, each once."""
    found = {}
    for name in bn.__all__:
        thing = getattr(bn, name)
        if not inspect.isclass(thing):
            found[name] = thing
            continue
        for member, method in inspect.getmembers(thing, inspect.isroutine):
            if not member.startswith("_") and callable(method) and is_ours(method):
                found[method.__qualname__] = method
    return found


FUNCTIONS = public_functions()
CLASSES = [name for name in bn.__all__ if inspect.isclass(getattr(bn, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_parameters_and_what_it_returns(name):
    function = FUNCTIONS[name]
    docstring = inspect.getdoc(function) or ""
    assert docstring
    if arguments(function):  # with none, its first line says what it returns
        assert entries(docstring, "Parameters", "Other Parameters") == arguments(function)
        if inspect.signature(function).return_annotation not in (None, "None"):
            assert entries(docstring, "Returns", "Yields")


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_documents_its_parameters_or_its_fields(name):
    kind = getattr(bn, name)
    described = entries(inspect.getdoc(kind), "Parameters", "Attributes")
    if issubclass(kind, bn.Result):  # only the package makes them
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        needed = {field.name for field in fields if not field.name.startswith("_")}
        assert described
        assert described | entries(inspect.getdoc(bn.Result), "Attributes") >= needed
    elif not issubclass(kind, Exception):
        assert described >= arguments(kind)


def test_the_reference_lists_each_public_name_once():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert sorted(re.findall(r"^\.\. auto\w+:: (\w+)$", page, re.MULTILINE)) == bn.__all__


def test_messages_name_no_option_but_through_the_function_that_words_it():
    """Python callers would be told to give an option of the command line."""
    literal = []
    for path in sorted((ROOT / "bilby_nullstream").rglob("*.py")):
        if "cli" in path.relative_to(ROOT).parts:
            continue
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
        flags = [node for node in nodes if isinstance(node, ast.keyword) and node.arg == "flag"]
        strings = [node for node in nodes if isinstance(node, ast.JoinedStr)]
        commands = [node for node in strings if "`bilby_nullstream " in ast.unparse(node)]
        allowed = {*docstrings, *(part for node in flags + commands for part in ast.walk(node))}
        literal += [
            f"{path.name}:{node.lineno}"
            for node in nodes
            if isinstance(node, ast.Constant)
            and node not in allowed
            and re.search(r"(?<![\w-])--[a-z]{2}", str(node.value))
        ]
    assert not literal
