"""The package's structure: its imports, its public names, and what type checkers see of them."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import grimp

import factorjax as fj
from factorjax.cli.arguments import build_parser
from factorjax.likelihoods.catalogue import LIKELIHOODS
from factorjax.models.registry import MODELS

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "factorjax"

SCRIPT = """
import jax
import numpy as np

import factorjax as fj

law = fj.NestedFactor(0.9, [0.8, 1.2])
fit = fj.fit_maxima(law.sample_maxima(jax.random.key(0), 50), fj.Model("nested"), margins=fj.GEV())
risk = fj.exceedance_probability(fit, {"V1": 30.0}, at_least="any")
total: float = fit.loglik + risk.upper + float(law.cdf([1.0, 2.0]) + fit.law.chi()[0, 1])
fj.special.bvn_cdf(0.1, np.zeros(3), [0.1, 0.2, 0.3])
fj.plot.extremal_coefficient(fit).set_title(fj.sample_posterior(fit).summary())
fj.sample_posterior(fj.fit_batch([], "nested"), draws=20)[0].to_arviz()
fj.return_level(fit, [10, 100]).to_csv("levels.csv")


class Family(fj.extend.AbstractFreeFamily):
    law_type = fj.Logistic

    def parameters(self) -> dict[str, fj.extend.Parameter]:
        return {"dep": fj.extend.Parameter(low=0.1, high=1)}

    def law(self, params: dict[str, jax.Array]) -> fj.Logistic:
        return fj.Logistic(params["dep"], self.dim)

    def starts(self, rough: fj.extend.RoughEstimates, given: object) -> list[dict[str, float]]:
        return [{"dep": 0.5}]


fj.register_model("mine", free=Family)

fj.fit_maximum  # wrong
fit.log_likelihood  # wrong
fj.fit_maxima("data.csv", "nested", margin="ranks")  # wrong
fj.sample_posterior(fit, draw=20)  # wrong
fj.return_level("fit.fjx", 100)  # wrong
fj.load("fit.fjx").loglik  # wrong
count: int = fit.summary()  # wrong
text: str = law.boundary_mass()  # wrong
fj.special.norm_cdf(0.0, 1.0)  # wrong
"""


def test_no_import_cycle_even_through_deferred_imports():
    graph = grimp.build_graph("factorjax", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 200


def test_python_and_type_checkers_find_the_same_public_names():
    source = ast.parse((PACKAGE / "__init__.py").read_text("utf-8"))
    for_checkers = next(node for node in source.body if isinstance(node, ast.If))
    seen = {}
    exec(ast.unparse(for_checkers.body), {}, seen)
    assert seen == {name: getattr(fj, name) for name in fj.__all__}
    assert sorted(fj.__all__) == sorted([*fj._HOME_OF, *fj._MODULES])


def test_mypy_sees_every_public_name_and_finds_a_users_mistakes(tmp_path):
    modules = {"fj": fj} | {f"fj.{name}": getattr(fj, name) for name in fj._MODULES}
    names = [f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__]
    script = SCRIPT + "".join(f"reveal_type({name})\n" for name in names)
    (tmp_path / "script.py").write_text(script, "utf-8")
    command = [sys.executable, "-m", "mypy", tmp_path / "script.py"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    wrong = {k for k, line in enumerate(script.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"script.py:(\d+): error", output))) == wrong, output
    revealed = re.findall(r'Revealed type is "(.*)"', output)
    assert len(revealed) == len(names)
    assert [n for n, t in zip(names, revealed, strict=True) if re.match("Any|jax", t)] == []


def test_the_command_lines_help_lists_every_model_and_likelihood():
    commands = build_parser()._subparsers._group_actions[0].choices
    helps = {action.dest: re.findall(r"[\w-]+", action.help) for action in commands["fit"]._actions}
    own = {name for name, forms in MODELS.items() if any(map(is_the_librarys, forms))}
    assert set(helps["model"]) == own
    assert {name for kind in LIKELIHOODS.values() for name in kind} <= set(helps["likelihood"])


def is_the_librarys(family):
    return family is not None and family.__module__.startswith("factorjax.")


def test_the_map_of_the_code_names_every_folder_and_only_files_that_exist():
    text = (ROOT / "docs/development.md").read_text("utf-8")
    files = [path.as_posix() for path in [*PACKAGE.rglob("*.py"), *ROOT.glob("tests/**/*.py")]]
    named = re.findall(r"`([\w/]+\.py)`", text)
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in files)] == []
    folders = {path.parent.name for path in PACKAGE.glob("*/**/__init__.py")}
    assert [name for name in folders if f"`{name}/`" not in text] == []
