"""The directive ``rendered``: run code when the manual builds, and show what it makes.

The code continues the page's earlier ``>>>`` examples. Its last value, or the name that it last
assigns, is shown as a notebook would show it. Code that is written without prompts stays hidden.
"""

import ast
import base64
import contextlib
import doctest
import html
import io
import os
from pathlib import Path
from typing import ClassVar

from docutils import nodes
from docutils.parsers.rst import Directive, directives
from matplotlib import pyplot


class Pending(nodes.General, nodes.Element):
    """Holds a result's place until the whole page has been read."""


class Rendered(Directive):
    has_content = True
    option_spec: ClassVar = {"alt": directives.unchanged}

    def run(self):
        text = "\n".join(self.content)
        pending = Pending(code=text, alt=self.options.get("alt", ""))
        if not text.startswith(">>>"):
            return [pending]
        pending["code"] = without_prompts(text)
        return [nodes.literal_block(text, text, language="pycon"), pending]


def without_prompts(text):
    return "".join(example.source for example in doctest.DocTestParser().get_examples(text))


def last_value(code, namespace):
    *first, last = ast.parse(code).body
    exec(compile(ast.Module(first, []), "<manual>", "exec"), namespace)
    if isinstance(last, ast.Expr):
        return eval(ast.unparse(last), namespace)
    exec(ast.unparse(last), namespace)
    return eval(ast.unparse(last.targets[0]), namespace)


def as_html(value, alt):
    if not hasattr(value, "figure"):
        return f'<div class="rendered">{value._repr_html_()}</div>'
    picture = io.BytesIO()
    value.figure.savefig(picture, format="svg", metadata={"Date": None})
    pyplot.close("all")
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
    return f'<p><img class="rendered" src="{source}" alt="{html.escape(alt)}"></p>'


def run_examples(app, doctree):
    steps = list(doctree.findall(lambda node: isinstance(node, Pending | nodes.doctest_block)))
    while steps and not isinstance(steps[-1], Pending):
        steps.pop()
    namespace, before = {}, Path.cwd()
    os.chdir(app.srcdir)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            for step in steps:
                if isinstance(step, Pending):
                    shown = as_html(last_value(step["code"], namespace), step["alt"])
                    step.replace_self(nodes.raw("", shown, format="html"))
                else:
                    run_quietly(step.astext(), namespace)
    finally:
        os.chdir(before)


def run_quietly(text, namespace):
    """The doctests check these examples. Those that show an error, or are skipped, do not run."""
    for example in doctest.DocTestParser().get_examples(text):
        if example.exc_msg is None and not example.options.get(doctest.SKIP):
            exec(example.source, namespace)


def setup(app):
    pyplot.switch_backend("agg")
    app.add_directive("rendered", Rendered)
    app.connect("doctree-read", run_examples)
