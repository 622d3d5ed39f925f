"""What the manual of a release shows of its Python and its commands. Only that goes into a record."""

import ast
import json
import re
from collections import defaultdict
from contextlib import suppress

BLOCK = re.compile(r"^```\w*\n(.*?)^```", re.DOTALL | re.MULTILINE)


def words_of(text):
    return set(re.findall(r"\w+", text))


class Manual:
    def __init__(self, root):
        self.text = "\n\n".join(path.read_text() for path in (root / "README.md", *root.glob("docs/*.md")))
        blocks = BLOCK.findall(self.text)
        for path in root.glob("docs/*.ipynb"):
            cells = json.loads(path.read_text())["cells"]
            blocks += ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
        passages = re.split(r"\n(?=[\n|])", BLOCK.sub("", self.text))
        self.passages = [re.findall(r"`([^`]+)`", passage) for passage in passages]
        """The code in each paragraph and in each row of a table."""
        self.spans = [span for spans in self.passages for span in spans]
        self.words = words_of(" ".join(blocks + self.spans))
        self.calls = defaultdict(list)
        for code in blocks + self.spans:
            with suppress(SyntaxError):
                for node in ast.walk(ast.parse(code)):
                    if isinstance(node, ast.Call):
                        self.calls[ast.unparse(node.func).rpartition(".")[2]].append(node)

    def signature(self, name, parameters, is_function):
        """The parameters' `places`, `names` and `defaults` that it shows, and how many are `required`."""
        required = sum(default == "required" for _, _, default in parameters)
        positional = sum(kind.startswith("POSITIONAL") for _, kind, _ in parameters)
        given = max([required * is_function, *(len(call.args) for call in self.calls[name])])
        beside = " ".join(" ".join(spans) for spans in self.passages if name in words_of(" ".join(spans)))
        named = words_of(beside) | {keyword.arg for call in self.calls[name] for keyword in call.keywords}
        named |= set(re.findall(r"(?<![\w-])(\w+)=", " ".join(self.spans))) if is_function else set()
        spelled = beside.replace('"', "'")
        return {
            "required": required,
            "places": [key for key, _, _ in parameters[: min(given, positional)]],
            "names": [key for key, _, _ in parameters if key in named],
            "defaults": {
                key: default
                for key, _, default in parameters
                if re.search(rf"\b{key}={re.escape(default)}(?![\w.])", spelled)
            },
        }

    def python_name(self, name, found):
        shown = (
            {"parents": [each for each in found["parents"] if each in self.words]}
            if "parents" in found
            else {}
        )
        if "parameters" in found:
            signature = self.signature(name, found["parameters"], "members" not in found)
            if "members" not in found or signature["places"] or signature["names"]:
                shown["signature"] = signature
        if "members" in found:
            shown["members"] = {
                member: parameters and self.signature(member, parameters[1:], True)
                for member, parameters in found["members"].items()
                if member in self.words
            }
        return shown

    def options(self, found):
        """The flags that it names, each with its default if that stands in the same line."""
        shown = {}
        for flag, option in found.items():
            lines = re.findall(rf"^.*(?<![\w-]){flag}(?![\w-]).*", self.text, re.MULTILINE)
            default = {value.removesuffix(".0") for value in re.findall(r"[\w.]+", option["default"])}
            if lines or option["required"]:
                shown[flag] = dict(option)
                if not any(default and default <= set(re.findall(r"\w+(?:\.\d+)?", line)) for line in lines):
                    del shown[flag]["default"]
        return shown

    def cut_down(self, record):
        """The record without the Python and the flags that this manual does not show."""
        python = {
            name: self.python_name(short, found)
            for name, found in record["python"].items()
            if (short := name.rpartition(".")[2]) in self.words or name.startswith("result of")
        }
        commands = {
            name: found | {"options": self.options(found["options"])}
            for name, found in record["commands"].items()
        }
        return record | {"python": python, "commands": commands}
