"""A fit of so many sites and rows, and a risk; with no size, only χ. Prints what it compiled."""

import json
import sys
import warnings

import jax
import numpy as np

settings, events = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, **details: events.append((event, details.get("fun_name")))
)

import factorjax as fj  # noqa: E402

warnings.simplefilter("ignore", fj.FactorjaxWarning)
answers = [float(np.asarray(fj.Logistic(np.array(0.5), 2).chi())[0, 1])]
if sys.argv[1:]:
    (d, n), rng = map(int, sys.argv[1:]), np.random.default_rng(0)
    sites, centres = rng.uniform(size=(d, 2)), rng.uniform(size=(30, 1, 2))
    reach = -3 * np.linalg.norm(sites - centres, axis=2)
    data = (reach + rng.gumbel(size=(n, 30, 1)) + 0.3 * rng.gumbel(size=(n, 30, d))).max(1)
    fit = fj.fit_maxima(data, "brown-resnick", sites, margins="gev")
    fit.summary()
    # Four sites take a sampler, whose saved code calls LAPACK.
    answers += [fit.loglik, *fj.exceedance_probability(fit, dict.fromkeys(range(4), 3.0))]
    answers += fj.pair_diagnostics(fit)["theta_model"]
found = {
    "answers": answers,
    "compiled": sum("backend_compile" in event for event, _ in events),
    "traced": sum("jaxpr_trace" in event and name != "cholesky" for event, name in events),
    "settings_changed": settings != {name: jax.config.values[name] for name in settings},
}
print(json.dumps(found))
