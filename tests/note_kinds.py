"""The kinds of note that the package can give, and its messages' words, read from its source."""

import ast
from itertools import product

from tests.helpers import ROOT


def in_package():
    return in_code(*_sources())


def texts_in_package():
    """Every string, with Python's own joining of those that are written over several lines."""
    nodes = (node for code in _sources() for node in ast.walk(ast.parse(code)))
    return "\n".join(node.value for node in nodes if _is_text(node))


def in_code(*sources):
    modules, kinds = [ast.parse(code) for code in sources], set()
    makers = _makers(modules)
    for module in modules:
        for statement in module.body:
            is_own_scope = isinstance(statement, ast.FunctionDef | ast.ClassDef)
            for kind in _kind_arguments(statement, makers):
                if not (is_own_scope and statement.name in makers and ast.unparse(kind) == "kind"):
                    kinds |= _values(kind, statement if is_own_scope else module, module)
    return kinds - {""}  # a rule with no kind never becomes a note


def _makers(modules):
    """What takes a kind first: the two classes, and each function that passes one on to them."""
    functions = [x for module in modules for x in module.body if isinstance(x, ast.FunctionDef)]
    left = [x for x in functions if x.args.args and x.args.args[0].arg == "kind"]
    makers = {"Note", "Rule"}
    while more := {x.name for x in left if any(_kind_arguments(x, makers))} - makers:
        makers |= more
    return makers


def _sources():
    return [path.read_text("utf-8") for path in (ROOT / "bayes_tariff").rglob("*.py")]


def _is_text(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _kind_arguments(scope, makers):
    for call in (x for x in ast.walk(scope) if isinstance(x, ast.Call)):
        name = ast.unparse(call.func).rpartition(".")[2]
        if name in makers:
            yield from call.args[:1]
        if name in makers or name == "replace":
            yield from (x.value for x in call.keywords if x.arg == "kind")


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
