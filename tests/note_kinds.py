"""The kinds of note that the package can give, and its messages' words, read from its source."""

import ast
from itertools import product

from tests.helpers import ROOT

_MAKERS = ("Note", "Rule", "note_on")  # each takes a kind first


def in_package():
    return set().union(*map(in_code, _sources()))


def texts_in_package():
    """Every string, with Python's own joining of those that are written over several lines."""
    nodes = (node for code in _sources() for node in ast.walk(ast.parse(code)))
    return "\n".join(node.value for node in nodes if _is_text(node))


def in_code(code):
    module, kinds = ast.parse(code), set()
    for statement in module.body:
        if getattr(statement, "name", "") not in _MAKERS:  # a maker only passes its kind on
            is_own_scope = isinstance(statement, ast.FunctionDef | ast.ClassDef)
            for node in ast.walk(statement):
                if isinstance(node, ast.Call) and (kind := _kind_argument(node)):
                    kinds |= _values(kind, statement if is_own_scope else module, module)
    return kinds - {""}  # a rule with no kind never becomes a note


def _sources():
    return [path.read_text("utf-8") for path in (ROOT / "bayes_tariff").rglob("*.py")]


def _is_text(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _kind_argument(call):
    name = ast.unparse(call.func).rpartition(".")[2]
    named = next((x.value for x in call.keywords if x.arg == "kind"), None)
    if name in _MAKERS:
        return call.args[0] if call.args else named
    return named if name == "replace" else None


def _values(node, scope, module):
    match node:
        case ast.Constant(value):
            return {value}
        case ast.Attribute(attr="kind"):  # that of a rule or note which is made elsewhere
            return set()
        case ast.IfExp(_, one, other):
            return _values(one, scope, module) | _values(other, scope, module)
        case ast.FormattedValue(value):
            return _values(value, scope, module)
        case ast.JoinedStr(parts):
            return set(map("".join, product(*(_values(x, scope, module) for x in parts))))
        case ast.Name(name) if found := _bound_to(name, scope, module):
            return found
    raise AssertionError(f"This cannot tell which kinds {ast.unparse(node)} gives. Write them out.")


def _bound_to(name, scope, module):
    """A constant of the module; or a loop's variable, over strings or over (kind, text) pairs."""
    for node in module.body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == name:
            return _values(node.value, module, module)
    for loop in (x for x in ast.walk(scope) if isinstance(x, ast.For | ast.comprehension)):
        if ast.unparse(loop.target) == name and isinstance(loop.iter, ast.Tuple | ast.List):
            return set().union(*(_values(x, scope, module) for x in loop.iter.elts))
        if ast.unparse(loop.target).startswith(f"({name},"):
            pairs = (x for x in ast.walk(scope) if isinstance(x, ast.Tuple) and len(x.elts) == 2)
            return {x.elts[0].value for x in pairs if _is_text(x.elts[0])}
    return set()
