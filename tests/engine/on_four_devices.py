"""Use a process's four devices in each way, and print what came of it as JSON."""

import json
import warnings

import jax
import numpy as np
from loaded_programs import devices_used

import factorjax as fj
from factorjax.fitting import single_fit

jax.config.update("jax_disable_most_optimizations", True)
warnings.simplefilter("ignore", fj.FactorjaxWarning)
compiled, inputs = [], np.load("inputs.npz")
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **named: "backend_compile" in event and compiled.append(named["fun_name"])
)


def fitted():
    return fj.fit_maxima(inputs["z"], "brown-resnick", inputs["sites"], margins="frechet")


single_fit._TERMS_WORTH_SHARING = 0
fit = fitted()
found = {"spread_over": devices_used(), "loglik": fit.loglik}
before = len(compiled)
found["reloaded"] = fitted().loglik, compiled[before:], devices_used()
fit.save("fit.fjx")
found["draws"] = fj.sample_posterior(fit, 50, 50, 2).samples["range"].tolist()
found["chains_on"] = devices_used()
with jax.default_device(jax.devices()[2]):
    found["chosen"] = [fitted().loglik, devices_used()]
    before = len(compiled)
    found["chosen_reloaded"] = fitted().loglik, compiled[before:], devices_used()
print(json.dumps(found))
