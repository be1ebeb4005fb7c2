"""What MkDocs needs beyond the pages: the README as the home page, the API pages, and formulas."""

import html
import re
from importlib import import_module
from pathlib import Path
from typing import Any

from griffe import Extension, Function
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

# Each page of the API reference, with its title and the modules whose public names it shows.
API = {
    "detectors": ("Detectors and the receiver", ["detectors", "receiver"]),
    "learned": ("Learned detectors and training", ["learned", "training.fit", "training"]),
    "priors": ("Priors and signal models", ["priors", "signals"]),
    "simulation": ("The simulator", ["simulation"]),
    "studies": ("Studies and results", ["studies.compare", "methods", "sources", "reporting"]),
    "metrics": ("Metrics", ["evaluation.metrics"]),
}
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class DefaultsByValue(Extension):
    """Shows a default such as 0.5, and not the name of the constant that holds it."""

    def on_function_instance(self, *, func: Function, **_: Any) -> None:
        for parameter in func.parameters:
            if re.fullmatch(r"_?[A-Z][A-Z_]+", name := str(parameter.default)):
                value = getattr(import_module(func.module.path), name, None)
                if isinstance(value, int | float | str):
                    parameter.default = repr(value)


def on_files(files: Files, config: Any) -> Files:
    readme = (Path(config.config_file_path).parent / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for page, (title, homes) in API.items():
        modules = [import_module(f"gfd_torch.{home}") for home in homes]
        public = {name: getattr(module, name) for module in modules for name in module.__all__}
        entries = [f"::: {value.__module__}.{name}" for name, value in public.items()]
        content = "\n\n".join([f"# {title}", *entries])
        files.append(File.generated(config, f"api/{page}.md", content=content))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """LaTeX becomes MathML here, so that the site needs no script and no network to show it."""

    def rendered(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        latex = re.sub(
            r"\\(log|det) ", r"\\\1\\, ", html.unescape(formula[2])
        )  # MathML adds no gap
        return convert(latex, display=display)

    return _FORMULA.sub(rendered, content)
