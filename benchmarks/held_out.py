"""Whether the paper's asymmetric models predict real records better than Hüsler–Reiss."""

import factorjax as fj
from benchmarks.first_answer import DATA, paths
from benchmarks.melbourne import PAPER


def main() -> None:
    """Each row is a comparison of two, so that its standard error is of that difference."""
    for name in DATA:
        data, sites = paths(name)
        base, *others = (fj.fit_maxima(data, model, sites) for model in PAPER)
        rows = []
        for fit in others:
            table = fj.cross_validate(base, fit)
            sign = 1 if table["model"][0] == fit.model.name else -1
            gain = -sign * table["difference"][1]
            rows.append((fit.model.name, fit.loglik - base.loglik, gain, table["stderr"][1]))
        heads = "model", "gain in sample", "gain held out", "stderr"
        print(f"{name}\n{fj.Table(zip(heads, zip(*rows, strict=True), strict=True))}\n", flush=True)


if __name__ == "__main__":
    main()
